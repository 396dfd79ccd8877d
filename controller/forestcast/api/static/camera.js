// Pan and zoom, by pointer, wheel and keyboard.

const MARGIN = 72;
const ZOOM_RANGE = [0.5, 60];
const KEY_PANS = { ArrowLeft: [60, 0], ArrowRight: [-60, 0], ArrowUp: [0, 60], ArrowDown: [0, -60] };
const KEY_ZOOMS = { "+": 1.4, "=": 1.4, "-": 1 / 1.4 };

/** Its state is relative to the view that shows everything, so it outlasts a change of the window's size. */
export class Camera {
  #zoom = 1;
  #x = 0;
  #y = 0;

  constructor(element, onMove) {
    this.element = element;
    this.onMove = onMove;
    element.addEventListener("pointerdown", (event) => element.setPointerCapture(event.pointerId));
    element.addEventListener("pointermove", (event) => {
      if (element.hasPointerCapture(event.pointerId)) this.pan(event.movementX, event.movementY);
    });
    element.addEventListener("dblclick", (event) => this.zoom(2, event));
    element.addEventListener("wheel", (event) => {
      event.preventDefault();
      this.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event);
    }, { passive: false });
    element.addEventListener("keydown", ({ key }) => {
      if (key in KEY_PANS) this.pan(...KEY_PANS[key]);
      if (key in KEY_ZOOMS) this.zoom(KEY_ZOOMS[key]);
    });
    new ResizeObserver(onMove).observe(element);
  }

  pan(dx, dy) {
    this.#x += dx;
    this.#y += dy;
    this.onMove();
  }

  /** Zooms about the pointer if there is one, else about the middle. */
  zoom(factor, pointer) {
    const { left, top, width, height } = this.element.getBoundingClientRect();
    const [x, y] = pointer ? [pointer.clientX - left - width / 2, pointer.clientY - top - height / 2] : [0, 0];
    const change = Math.min(Math.max(this.#zoom * factor, ZOOM_RANGE[0]), ZOOM_RANGE[1]) / this.#zoom;
    this.#zoom *= change;
    this.pan((x - this.#x) * (1 - change), (y - this.#y) * (1 - change));
  }

  fit() {
    this.#zoom = 1;
    this.pan(-this.#x, -this.#y);
  }

  /** The function from a layout's coordinates to the screen's. To fill the window, one axis may grow by `stretch`. */
  view(points, stretch) {
    const { width, height } = this.element.getBoundingClientRect();
    const [across, down] = [["x", width], ["y", height]].map(([axis, room]) => {
      const values = points.map((point) => point[axis]);
      const [low, high] = [Math.min(...values), Math.max(...values)];
      return { middle: (low + high) / 2, scale: Math.max(room - 2 * Math.min(MARGIN, room / 10), 1) / Math.max(high - low, 1e-6) };
    });
    const scale = (axis) => Math.min(axis.scale, stretch * across.scale, stretch * down.scale) * this.#zoom;
    return ({ x, y }) => ({
      x: width / 2 + this.#x + (x - across.middle) * scale(across),
      y: height / 2 + this.#y + (y - down.middle) * scale(down),
    });
  }
}
