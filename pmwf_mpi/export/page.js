// Fills the report's pictures, and answers its clicks. Colours and sizes are those of scene.py.

const LOBES = [[1, [0.16, 0.44, 0.86, 0.8]], [-1, [0.95, 0.55, 0.12, 0.8]]];
const STICK = { colour: [0.6, 0.6, 0.6], radius: 0.05 };
const CENTRE = { colour: [0.7, 0.15, 0.8], radius: 0.11 };
const EDGE = { colour: [0.3, 0.3, 0.3], radius: 0.012 };
// The atoms shown with an orbital are within REACH of its centre, or SHELL beyond the nearest.
const REACH = 3.3;
const SHELL = 2.0;
const SEARCH = 6;
const MOST_ATOMS = 24;
// The part of a bond, at each end, that is left to the ball.
const STICK_GAP = 0.15;

// The lattice vectors that bring a vector within `radius` of zero, and a few more.
function shortenings(vector, radius) {
  let found = [[]];
  structure.reciprocal.forEach((row, c) => {
    const middle = -dot(row, vector);
    const half = radius / structure.heights[c];
    let steps = [0];
    if (structure.periodic[c]) {
      const first = Math.ceil(middle - half);
      steps = Array.from({ length: Math.floor(middle + half) - first + 1 }, (_, i) => first + i);
    }
    found = found.flatMap((before) => steps.map((step) => [...before, step]));
  });
  return found.map((steps) => combined(steps, structure.cell));
}

function atomsNear(centre) {
  const atoms = structure.positions.flatMap((position, a) => {
    const offset = minus(position, centre);
    return shortenings(offset, SEARCH).map((shift) => {
      const point = plus(offset, shift);
      return { point, element: structure.elements[a], distance: Math.hypot(...point) };
    });
  });
  atoms.sort((first, second) => first.distance - second.distance);
  const reach = Math.max(REACH, (atoms[0]?.distance ?? 0) + SHELL);
  return atoms.slice(0, MOST_ATOMS).filter(({ distance }) => distance < reach);
}

function ballsAndSticks(atoms) {
  const { colours, balls, reaches, stickless } = structure;
  const items = [];
  atoms.forEach(({ point, element }, a) => {
    items.push({ points: [point], colour: colours[element], radius: balls[element] });
    for (let b = 0; b < a; b++) {
      const other = atoms[b];
      const bond = minus(other.point, point);
      if (dot(bond, bond) > (reaches[element] + reaches[other.element]) ** 2) continue;
      if (stickless[element] && stickless[other.element]) continue;
      const gap = bond.map((value) => STICK_GAP * value);
      items.push({ points: [plus(point, gap), minus(other.point, gap)], ...STICK });
    }
  });
  return items;
}

const slider = document.getElementById("isovalue");

class OrbitalPicture {
  constructor(figure) {
    this.viewer = new Viewer(figure.querySelector("canvas"));
    this.caption = figure.querySelector("figcaption");
  }

  choose(key, title) {
    const orbital = orbitals[key];
    this.title = orbital.roots ? title : `${title}, as fitted with Gaussians`;
    this.grid = gridOf(orbital);
    this.atoms = ballsAndSticks(atomsNear(orbital.centre));
    this.viewer.frame(this.items(), orbital.view);
  }

  items() {
    const level = slider.valueAsNumber * this.grid.level;
    this.caption.textContent = `${this.title}; ±${level.toPrecision(3)} Å⁻³ᐟ²`;
    const faces = LOBES.flatMap(([sign, colour]) => {
      return surface(this.grid, sign, level).map((points) => ({ points, colour }));
    });
    return [...faces, ...this.atoms];
  }
}

function wrapped(point) {
  const steps = structure.reciprocal.map((row, c) => structure.periodic[c] * Math.floor(dot(row, point)));
  return minus(point, combined(steps, structure.cell));
}

function cellEdges() {
  const corners = [0, 1, 2, 3, 4, 5, 6, 7].map((bits) => [1, 2, 4].map((bit) => Number(Boolean(bits & bit))));
  return corners.flatMap((corner) => {
    const start = combined(corner, structure.cell);
    const ends = structure.cell.filter((_, c) => !corner[c]).map((row) => plus(start, row));
    return ends.map((end) => ({ points: [start, end], ...EDGE }));
  });
}

function showStructure() {
  const atoms = structure.positions.map((position, a) => {
    return { point: wrapped(position), element: structure.elements[a] };
  });
  const items = ballsAndSticks(atoms);
  for (const { centre } of Object.values(orbitals)) items.push({ points: [wrapped(centre)], ...CENTRE });
  let middle = atoms.map(({ point }) => point).reduce(plus).map((sum) => sum / atoms.length);
  if (structure.periodic.some(Boolean)) {
    items.push(...cellEdges());
    middle = combined([0.5, 0.5, 0.5], structure.cell);
  }
  const centred = items.map((item) => ({ ...item, points: item.points.map((p) => minus(p, middle)) }));
  new Viewer(document.querySelector("#structure canvas")).frame(centred);
}

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sense = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.ariaSort = null;
  heading.ariaSort = sense > 0 ? "ascending" : "descending";
  const rows = [...body.rows].map((row) => ({ row, text: row.cells[heading.cellIndex].textContent.trim() }));
  rows.sort((first, second) => {
    const difference = parseFloat(first.text) - parseFloat(second.text);
    if (!Number.isNaN(difference)) return sense * difference;
    return sense * first.text.localeCompare(second.text, "en", { numeric: true });
  });
  for (const { row } of rows) body.append(row);
}

const pictures = [...document.querySelectorAll("figure[data-orbital]")].map((figure) => {
  const picture = new OrbitalPicture(figure);
  picture.choose(figure.dataset.orbital, picture.caption.textContent);
  return picture;
});
const chosen = new OrbitalPicture(document.getElementById("chosen"));

function chooseRow(row) {
  document.querySelector(".chosen")?.classList.remove("chosen");
  row.classList.add("chosen");
  const [spin, n, kind] = [...row.cells].map((cell) => cell.textContent.trim());
  chosen.choose(`${spin}-${n}`, `${kind} (orbital ${n}, spin ${spin})`);
}

const table = document.getElementById("orbitals").tBodies[0];
table.onclick = (event) => chooseRow(event.target.closest("tr"));
if (table.rows.length) {
  chooseRow(table.rows[0]);
  pictures.push(chosen);
}
slider.oninput = () => {
  document.getElementById("factor").value = slider.valueAsNumber.toFixed(2);
  for (const picture of pictures) picture.viewer.show(picture.items());
};
for (const heading of document.querySelectorAll("thead th")) heading.onclick = () => sortBy(heading);
showStructure();
