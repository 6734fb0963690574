// From the records of fields.py to values on a grid, and from those to surfaces.
// Points are lists [x, y, z] in Å, about the orbital's centre.

const ENCLOSED_DENSITY = 0.75;
// A fit is put on a cube of this many points, which reaches this far beyond its atoms.
const FIT_POINTS = 36;
const FIT_MARGIN = 2.4;
// Each atom's fit holds where its weight exp(-2r²) is the largest, and fades at this distance.
const FIT_REACH = 2.3;

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const minus = (a, b) => [a[0] - b[0], a[1] - b[1], a[2] - b[2]];
const plus = (a, b) => [a[0] + b[0], a[1] + b[1], a[2] + b[2]];
const combined = (factors, rows) => [0, 1, 2].map((v) => dot(factors, rows.map((row) => row[v])));

function unpacked(text, Type) {
  return new Type(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
}

function sampledGrid({ shape, origin, steps, peak, level, roots }) {
  const values = Float32Array.from(unpacked(roots, Int8Array), (root) => {
    return (peak * root * Math.abs(root)) / 127 ** 2;
  });
  return { shape, origin, steps, level, values };
}

function fitAt(point, sites, terms) {
  let sum = 0;
  let weights = Math.exp(-2 * FIT_REACH ** 2);
  let next = 0;
  for (const site of sites) {
    const offset = minus(point, site);
    const weight = Math.exp(-2 * dot(offset, offset));
    weights += weight;
    if (next >= terms.length) continue;
    for (const width of structure.widths) {
      const [x, y, z] = offset.map((value) => value / width);
      const gaussian = weight * Math.exp(-(x * x + y * y + z * z) / 2);
      for (const monomial of [1, x, y, z, x * x, y * y, z * z, y * z, x * z, x * y]) {
        sum += terms[next++] * monomial * gaussian;
      }
    }
  }
  return sum / weights;
}

function enclosingLevel(values) {
  const falling = values.map(Math.abs).sort().reverse();
  let rest = ENCLOSED_DENSITY * falling.reduce((sum, value) => sum + value * value, 0);
  return falling.find((value) => (rest -= value * value) <= 0);
}

// A spinor has several parts, and is drawn as the square root of its density.
function fittedGrid({ sites, peak, parts }) {
  const numbers = parts.map((terms) => {
    return Float32Array.from(unpacked(terms, Int16Array), (term) => (peak * term) / 32767);
  });
  const half = FIT_MARGIN + Math.max(...sites.slice(0, 2).map((site) => Math.hypot(...site)));
  const step = (2 * half) / (FIT_POINTS - 1);
  const values = Float32Array.from({ length: FIT_POINTS ** 3 }, (_, flat) => {
    const index = [2, 1, 0].map((power) => Math.floor(flat / FIT_POINTS ** power) % FIT_POINTS);
    const fits = numbers.map((terms) => fitAt(index.map((i) => i * step - half), sites, terms));
    return fits.length > 1 ? Math.hypot(...fits) : fits[0];
  });
  const steps = [[step, 0, 0], [0, step, 0], [0, 0, step]];
  const shape = [FIT_POINTS, FIT_POINTS, FIT_POINTS];
  return { shape, origin: [-half, -half, -half], steps, level: enclosingLevel(values), values };
}

function gridOf(orbital) {
  return orbital.roots ? sampledGrid(orbital) : fittedGrid(orbital);
}

// The faces of sign · ψ = level, by surface nets: Gibson, MICCAI 1998. Each edge of the grid that
// the surface cuts gives a face, whose corners lie in the four cells around that edge.
function surface({ shape, origin, steps, values }, sign, level) {
  function excess([i, j, k]) {
    const inside = i >= 0 && j >= 0 && k >= 0 && i < shape[0] && j < shape[1] && k < shape[2];
    return inside ? sign * values[(i * shape[1] + j) * shape[2] + k] - level : -level;
  }
  const cuts = new Map(); // for each cell, the sum of its cuts and their number
  const faces = [];
  function addEdge(start, axis) {
    const [along, first, second] = [0, 1, 2].map((turn) => {
      return [0, 1, 2].map((v) => Number(v === (axis + turn) % 3));
    });
    const here = excess(start);
    const there = excess(plus(start, along));
    if (here > 0 === there > 0) return;
    const cut = plus(start, along.map((value) => (value * here) / (here - there)));
    const cells = [start, minus(start, first), minus(minus(start, first), second), minus(start, second)];
    const keys = cells.map(String);
    for (const key of keys) {
      const [sum, count] = cuts.get(key) ?? [[0, 0, 0], 0];
      cuts.set(key, [plus(sum, cut), count + 1]);
    }
    faces.push(here > 0 ? keys : keys.reverse());
  }
  for (let i = -1; i < shape[0]; i++) {
    for (let j = -1; j < shape[1]; j++) {
      for (let k = -1; k < shape[2]; k++) {
        const inside = excess([i, j, k]) > 0;
        const next = [excess([i + 1, j, k]), excess([i, j + 1, k]), excess([i, j, k + 1])];
        next.forEach((value, axis) => value > 0 !== inside && addEdge([i, j, k], axis));
      }
    }
  }
  function corner(key) {
    const [sum, count] = cuts.get(key);
    return plus(origin, combined(sum.map((value) => value / count), steps));
  }
  const rightHanded = dot(cross(steps[0], steps[1]), steps[2]) > 0;
  return faces.map((keys) => (rightHanded ? keys : keys.reverse()).map(corner));
}

function cross(u, w) {
  return [u[1] * w[2] - u[2] * w[1], u[2] * w[0] - u[0] * w[2], u[0] * w[1] - u[1] * w[0]];
}
