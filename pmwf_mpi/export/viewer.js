// Paints triangles back to front on a 2D canvas, which works where WebGL does not.
function show(canvas, parts) {
  canvas.width = 2 * canvas.clientWidth;
  canvas.height = 2 * canvas.clientHeight;
  const context = canvas.getContext("2d");
  const points = parts.map((part) => Float32Array.from(part.vertices));
  let radius = 1;
  for (const p of points) {
    for (let i = 0; i < p.length; i += 3) radius = Math.max(radius, Math.hypot(p[i], p[i + 1], p[i + 2]));
  }

  function paint() {
    const triangles = [];
    parts.forEach(({ faces, colour }, index) => {
      const p = points[index];
      for (let i = 0; i < faces.length; i += 3) {
        const [a, b, c] = [3 * faces[i], 3 * faces[i + 1], 3 * faces[i + 2]];
        const u = [0, 1, 2].map((v) => p[b + v] - p[a + v]);
        const w = [0, 1, 2].map((v) => p[c + v] - p[a + v]);
        const n = [u[1] * w[2] - u[2] * w[1], u[2] * w[0] - u[0] * w[2], u[0] * w[1] - u[1] * w[0]];
        if (n[2] <= 0) continue;
        const light = 0.45 + 0.55 * Math.max((-0.3 * n[0] + 0.4 * n[1] + 0.866 * n[2]) / Math.hypot(...n), 0);
        triangles.push({ depth: p[a + 2] + p[b + 2] + p[c + 2], p, corners: [a, b, c], colour, light });
      }
    });
    triangles.sort((first, second) => first.depth - second.depth);
    const scale = (0.5 * canvas.height) / radius;
    context.reset();
    context.setTransform(scale, 0, 0, -scale, canvas.width / 2, canvas.height / 2);
    for (const { p, corners, colour, light } of triangles) {
      const rgb = colour.slice(0, 3).map((value) => Math.round(255 * value * light));
      context.fillStyle = context.strokeStyle = `rgba(${rgb},${colour[3]})`;
      context.beginPath();
      for (const corner of corners) context.lineTo(p[corner], p[corner + 1]);
      context.closePath();
      context.fill();
      context.lineWidth = (colour[3] < 1 ? 0.25 : 1) / scale; // hides the seams
      context.stroke();
    }
    canvas.dataset.triangles = triangles.length;
  }

  function turn(axis, angle) {
    const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
    for (const p of points) {
      for (let i = 0; i < p.length; i += 3) {
        [p[i + axis], p[i + 2]] = [cos * p[i + axis] + sin * p[i + 2], cos * p[i + 2] - sin * p[i + axis]];
      }
    }
  }

  let last = null;
  canvas.onpointerdown = (event) => (last = event);
  canvas.onpointerup = canvas.onpointerleave = () => (last = null);
  canvas.onpointermove = (event) => {
    if (!last) return;
    turn(0, (event.clientX - last.clientX) / 100);
    turn(1, (last.clientY - event.clientY) / 100);
    last = event;
    paint();
  };
  paint();
}

document.querySelectorAll("canvas").forEach((canvas, index) => show(canvas, scenes[index]));
