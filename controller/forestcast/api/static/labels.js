// Finds room for labels. Whoever asks first gets the best place; what does not fit appears on zooming in.

const CELL = 4;
const DIRECTIONS = [[0, -1], [1, 0], [0, 1], [-1, 0], [1, -1], [1, 1], [-1, 1], [-1, -1]];
const [FREE, CROSSED, TAKEN] = [0, 1, 2];

const ruler = new OffscreenCanvas(1, 1).getContext("2d");
const widths = new Map();

export function textWidth(text, size = 11) {
  if (widths.size > 20_000) widths.clear();
  if (!widths.has(text)) {
    ruler.font = `11px ${getComputedStyle(document.body).fontFamily}`;
    widths.set(text, ruler.measureText(text).width);
  }
  return (widths.get(text) * size) / 11;
}

/** The visible map as a grid of cells. Boxes are given by their centre, width and height. */
export class Space {
  constructor(width, height) {
    this.area = width * height;
    this.columns = Math.ceil(width / CELL);
    this.rows = Math.ceil(height / CELL);
    this.cells = new Uint8Array(this.columns * this.rows);
  }

  take(box) {
    for (const cell of this.#cellsOf(box)) if (cell >= 0) this.cells[cell] = TAKEN;
    return box;
  }

  /** Marks a curve that labels should keep off where they can. */
  avoid({ at, length }) {
    const steps = Math.min(2000, Math.ceil(length / CELL));
    for (let step = 0; step <= steps; step++) {
      const { x, y } = at(step / steps);
      const cell = this.#cell(Math.floor(x / CELL), Math.floor(y / CELL));
      if (this.cells[cell] === FREE) this.cells[cell] = CROSSED;
    }
  }

  /**
   * Takes and returns the box that covers least, the earlier the better; or nothing, if none has room.
   * A `minor` label goes without a place rather than cover a curve.
   */
  place(boxes, minor = false) {
    const costs = boxes.map((box, index) => this.#cost(box, minor ? CROSSED : TAKEN) + index * 0.3);
    const least = Math.min(...costs);
    return least < Infinity ? this.take(boxes[costs.indexOf(least)]) : null;
  }

  placeAround({ x, y }, width, height, gaps, minor) {
    const boxes = gaps.flatMap((gap) =>
      DIRECTIONS.map(([dx, dy]) => {
        const reach = dx && dy ? gap * 0.8 : gap;
        return { x: x + dx * (reach + width / 2), y: y + dy * (reach + height / 2), width, height };
      }),
    );
    return this.place(boxes, minor);
  }

  #cost(box, barrier) {
    let cost = 0;
    for (const cell of this.#cellsOf(box)) {
      if (cell < 0 || this.cells[cell] >= barrier) return Infinity;
      cost += this.cells[cell];
    }
    return cost;
  }

  *#cellsOf({ x, y, width, height }) {
    for (let row = Math.round((y - height / 2) / CELL); row < Math.round((y + height / 2) / CELL); row++) {
      for (let column = Math.round((x - width / 2) / CELL); column < Math.round((x + width / 2) / CELL); column++) {
        yield this.#cell(column, row);
      }
    }
  }

  #cell(column, row) {
    return column < 0 || row < 0 || column >= this.columns || row >= this.rows ? -1 : row * this.columns + column;
  }
}
