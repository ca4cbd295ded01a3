/** A coarse grid of what has been drawn so far, for finding free room. */
import { along, type Box, distance, type Point } from './geometry.js';

/** The side of a cell, in pixels. */
const CELL = 4;
/** A cell is numbered by its row times this, plus its column. */
const ROW_STRIDE = 2 ** 16;
const STROKE_WIDTH = 2;

function cellsOf({ x, y, width, height }: Box): number[] {
  const cells: number[] = [];
  for (let row = Math.round((y - height / 2) / CELL); row <= Math.round((y + height / 2) / CELL); row++) {
    for (let column = Math.round((x - width / 2) / CELL); column <= Math.round((x + width / 2) / CELL); column++)
      cells.push(row * ROW_STRIDE + column);
  }
  return cells;
}

/** Small boxes that cover a curve. */
export function strokeOf(curve: readonly Point[]): Box[] {
  const length = curve.slice(1).reduce((sum, point, at) => sum + distance(curve[at], point), 0);
  const steps = Math.ceil(length / CELL) + 1;
  return Array.from({ length: steps + 1 }, (_, at) => ({
    ...along(curve, at / steps),
    width: STROKE_WIDTH,
    height: STROKE_WIDTH,
  }));
}

export class Ink {
  private readonly cells = new Map<number, number>();

  /** `weight` says how bad it would be to draw over these. */
  add(boxes: readonly Box[], weight: number): void {
    for (const cell of boxes.flatMap(cellsOf)) this.cells.set(cell, Math.max(weight, this.cells.get(cell) ?? 0));
  }

  /** The total weight of what these boxes would cover. */
  under(boxes: readonly Box[]): number {
    return boxes.flatMap(cellsOf).reduce((sum, cell) => sum + (this.cells.get(cell) ?? 0), 0);
  }
}
