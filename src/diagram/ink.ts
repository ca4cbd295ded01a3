import { along, type Box, distance, type Point } from './geometry.js';

const CELL = 4;

function cellsOf({ x, y, width, height }: Box): number[] {
  const cells: number[] = [];
  for (let row = Math.round((y - height / 2) / CELL); row <= Math.round((y + height / 2) / CELL); row++) {
    for (let column = Math.round((x - width / 2) / CELL); column <= Math.round((x + width / 2) / CELL); column++)
      cells.push(row * 2 ** 16 + column);
  }
  return cells;
}

/** Small boxes that cover a curve. */
export function strokeOf(curve: readonly Point[]): Box[] {
  const length = curve.slice(1).reduce((sum, point, at) => sum + distance(curve[at], point), 0);
  const steps = Math.ceil(length / CELL) + 1;
  return Array.from({ length: steps + 1 }, (_, at) => ({ ...along(curve, at / steps), width: 2, height: 2 }));
}

/** A coarse picture of what has been drawn so far, for finding free room. */
export class Ink {
  private readonly cells = new Map<number, number>();

  /** `weight` says how bad it would be to draw over these. */
  add(boxes: readonly Box[], weight: number): void {
    for (const cell of boxes.flatMap(cellsOf)) this.cells.set(cell, Math.max(weight, this.cells.get(cell) ?? 0));
  }

  under(boxes: readonly Box[]): number {
    return boxes.flatMap(cellsOf).reduce((sum, cell) => sum + (this.cells.get(cell) ?? 0), 0);
  }
}
