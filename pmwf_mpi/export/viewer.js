// Paints faces, balls and sticks back to front on a 2D canvas, which works where WebGL does not.
// An item has `points`, an RGBA `colour`, and a `radius` unless it is a face.

// The light and the first view, as in scene.py.
const LIGHT = [-0.3, 0.4, 0.866];
const AMBIENT = 0.45;
const DIFFUSE = 0.55;
const TILT = [[0.94, -0.342, 0], [0.171, 0.47, 0.866], [-0.296, -0.814, 0.5]];
// Canvas pixels to a CSS pixel, for sharp edges on dense screens.
const OVERSAMPLING = 2;
// A drag across the picture turns it about half way round.
const PIXELS_PER_RADIAN = 100;
const ZOOM_PER_PIXEL = 0.002;
// Outlines (pixels) hide the seams between faces. Wider ones would show through.
const OUTLINE = 0.3;

function styleOf(colour, brightness) {
  const rgb = colour.slice(0, 3).map((value) => Math.round(255 * value * brightness));
  return `rgba(${rgb},${colour[3] ?? 1})`;
}

function trace(context, points) {
  context.beginPath();
  for (const [x, y] of points) context.lineTo(x, y);
}

// Returns whether the face looks at the viewer.
function paintFace(context, { points, colour }, scale) {
  const normal = cross(minus(points[2], points[0]), minus(points[3], points[1]));
  if (normal[2] <= 0) return false;
  const cosine = dot(LIGHT, normal) / Math.hypot(...normal);
  context.fillStyle = context.strokeStyle = styleOf(colour, AMBIENT + DIFFUSE * Math.max(cosine, 0));
  context.lineWidth = OUTLINE / scale;
  trace(context, points);
  context.closePath();
  context.fill();
  context.stroke();
  return true;
}

function paintBall(context, { points: [[x, y]], colour, radius }) {
  const [litX, litY] = [x + LIGHT[0] * radius, y + LIGHT[1] * radius];
  const shading = context.createRadialGradient(litX, litY, 0, x, y, radius);
  shading.addColorStop(0, styleOf(colour, 1));
  shading.addColorStop(1, styleOf(colour, AMBIENT));
  context.fillStyle = shading;
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  context.fill();
}

function paintStick(context, { points, colour, radius }) {
  context.strokeStyle = styleOf(colour, 1);
  context.lineWidth = 2 * radius;
  trace(context, points);
  context.stroke();
}

class Viewer {
  constructor(canvas) {
    this.canvas = canvas;
    canvas.width = OVERSAMPLING * canvas.clientWidth;
    canvas.height = OVERSAMPLING * canvas.clientHeight;
    this.zoom = 1;
    let last = null; // the pointer's last event, while it drags
    canvas.onpointerup = canvas.onpointerleave = () => (last = null);
    canvas.onpointerdown = (event) => (last = event);
    canvas.onpointermove = (event) => {
      if (!last) return;
      this.turn(0, (event.clientX - last.clientX) / PIXELS_PER_RADIAN);
      this.turn(1, (last.clientY - event.clientY) / PIXELS_PER_RADIAN);
      last = event;
      this.paint();
    };
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.zoom *= Math.exp(-ZOOM_PER_PIXEL * event.deltaY);
      this.paint();
    };
  }

  // Look at new items, so that they fill the picture.
  frame(items, view = TILT) {
    this.view = [...view];
    this.zoom = 1;
    this.radius = items.reduce((most, { points, radius = 0 }) => {
      return Math.max(most, Math.hypot(...points[0]) + radius);
    }, 1);
    this.show(items);
  }

  show(items) {
    this.items = items;
    this.paint();
  }

  // Turn in the plane of z and `axis`, which is 0 for x or 1 for y.
  turn(axis, angle) {
    const rows = [this.view[axis], this.view[2], [0, 0, 0]];
    this.view[axis] = combined([Math.cos(angle), Math.sin(angle), 0], rows);
    this.view[2] = combined([-Math.sin(angle), Math.cos(angle), 0], rows);
  }

  paint() {
    const { canvas } = this;
    const turned = this.items.map((item) => {
      const points = item.points.map((point) => this.view.map((row) => dot(row, point)));
      const height = points.reduce((sum, point) => sum + point[2], 0) / points.length;
      return { ...item, points, height };
    });
    const scale = (this.zoom * Math.min(canvas.width, canvas.height)) / 2 / this.radius;
    const context = canvas.getContext("2d");
    context.reset();
    context.setTransform(scale, 0, 0, -scale, canvas.width / 2, canvas.height / 2);
    const counts = { faces: 0, balls: 0, sticks: 0, zoom: this.zoom.toFixed(2) };
    for (const item of turned.sort((first, second) => first.height - second.height)) {
      if (!item.radius) {
        counts.faces += paintFace(context, item, scale);
      } else if (item.points.length === 1) {
        paintBall(context, item);
        counts.balls++;
      } else {
        paintStick(context, item);
        counts.sticks++;
      }
    }
    Object.assign(canvas.dataset, counts); // shows a test what was painted
  }
}
