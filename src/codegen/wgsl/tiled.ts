/** Matrix products: both factors pass through workgroup memory, and each thread keeps a tile of sums in registers. */
import { type Index, volume } from '../../ir/index-map.js';
import type { Expr } from '../loop-nest.js';
import { type Counters, decompose, Evaluator, type NestContext } from './evaluator.js';
import { hasUnitStride, type Tiled, takesQuads } from './strategy.js';
import { forEachTerm, identity, type TermRange, termsOf } from './sums.js';
import { sidesOf } from './tiles.js';

/** The rows or the columns of a workgroup's tile. */
interface TileSide {
  readonly factor: Expr;
  readonly loops: readonly Index[];
  readonly length: number;
  /** The names of its first flat position, and of its block in workgroup memory, which is laid out term by term. */
  readonly start: string;
  readonly block: string;
}

/** Copies one block of a factor. Neighbouring threads go the way in which it is contiguous, four elements each if they can. */
function stage(context: NestContext, { tile }: Tiled, side: TileSide, batch: Counters, terms: TermRange): void {
  const { shader, loops } = context;
  const isAlongSum = hasUnitStride(side.factor, loops.summed.at(-1), loops);
  const [fast, length] = isAlongSum ? [loops.summed.at(-1), tile.depth] : [side.loops.at(-1), side.length];
  const quad =
    length % 4 === 0 && hasUnitStride(side.factor, fast, loops) && takesQuads(fast, loops) ? fast : undefined;
  const width = quad ? 4 : 1;
  const step = width * tile.threads[0] * tile.threads[1];
  shader.block(`for (var at = ${quad ? '4 * ' : ''}thread; at < ${tile.depth * side.length}; at += ${step}) `, () => {
    shader.let(`at ${isAlongSum ? '%' : '/'} ${length}`, 'deep');
    shader.let(`at ${isAlongSum ? '/' : '%'} ${length}`, 'wide');
    const value = shader.var(identity('sum', width));
    shader.when([`term + deep < ${terms.end}`, `${side.start} + wide < ${shader.size(volume(side.loops))}`], () => {
      const own = [
        ...decompose(shader, `(${side.start} + wide)`, side.loops),
        ...decompose(shader, '(term + deep)', loops.summed),
      ];
      shader.line(`${value} = ${new Evaluator(context, new Map([...batch, ...own]), quad).of(side.factor)};`);
    });
    for (let lane = 0; lane < width; lane++) {
      const shift = lane > 0 ? ` + ${lane * (isAlongSum ? side.length : 1)}` : '';
      shader.line(
        `${side.block}[deep * ${side.length} + wide${shift}] = ${quad ? `${value}.${'xyzw'[lane]}` : value};`,
      );
    }
  });
}

function multiply(
  { shader }: NestContext,
  { tile }: Tiled,
  [rows, columns]: readonly TileSide[],
  sums: readonly string[],
): void {
  shader.block(`for (var deep = 0; deep < ${tile.depth}; deep++) `, () => {
    shader.let(`deep * ${columns.length} + across`, 'at');
    const lanes = [0, 1, 2, 3].map((lane) => `${columns.block}[at${lane ? ` + ${lane}` : ''}]`);
    shader.let(tile.each[1] > 1 ? `vec4f(${lanes.join(', ')})` : lanes[0], 'factor');
    for (const [row, sum] of sums.entries()) {
      shader.line(`${sum} += ${rows.block}[deep * ${rows.length} + down${row ? ` + ${row}` : ''}] * factor;`);
    }
  });
}

/** One loop over the thread's results, so that the epilogue is written once. */
function finish(
  context: NestContext,
  { tile, nest, rows, columns }: Tiled,
  batch: Counters,
  sums: readonly string[],
): void {
  const { shader, loops } = context;
  const inner = columns.at(-1);
  const isWide = tile.each[1] > 1 && !nest.accumulates && nest.store.buffer.dtype === 'f32' && takesQuads(inner, loops);
  const lanes = isWide ? 1 : tile.each[1];
  shader.line(`var sums = array<${tile.each[1] > 1 ? 'vec4f' : 'f32'}, ${sums.length}>(${sums.join(', ')});`);
  shader.block(`for (var at = 0; at < ${sums.length * lanes}; at++) `, () => {
    shader.let(`top + down + at${lanes > 1 ? ' / 4' : ''}`, 'row');
    shader.let(`left + across${lanes > 1 ? ' + at % 4' : ''}`, 'column');
    shader.when([`row < ${shader.size(volume(rows))}`, `column < ${shader.size(volume(columns))}`], () => {
      const counters = new Map([...batch, ...decompose(shader, 'row', rows), ...decompose(shader, 'column', columns)]);
      shader.let(lanes > 1 ? 'sums[at / 4][at % 4]' : 'sums[at]', 'sum');
      new Evaluator(context, counters, isWide ? inner : undefined, 'sum').finish();
    });
  });
}

export function writeTiled(context: NestContext, strategy: Tiled): void {
  const { shader } = context;
  const { tile, factors, split } = strategy;
  const sides = [strategy.rows, strategy.columns].map((loops, at): TileSide => {
    const length = sidesOf(tile)[at];
    const block = shader.workgroupArray(['rows', 'columns'][at], 'f32', tile.depth * length);
    return { factor: factors[at], loops, length, start: ['top', 'left'][at], block };
  });
  const [down, across] = sides.map(({ loops, length }) => shader.blocks(volume(loops), length));
  shader.let(`group / ${across} % ${down} * ${sides[0].length}`, 'top');
  shader.let(`group % ${across} * ${sides[1].length}`, 'left');
  shader.let(`thread / ${tile.threads[1]} * ${tile.each[0]}`, 'down');
  shader.let(`thread % ${tile.threads[1]} * ${tile.each[1]}`, 'across');
  const batch = new Map(decompose(shader, `group / ${across} / ${down}`, strategy.batch));
  const terms = termsOf(context, tile.depth, split, batch.get(split as Index));
  const sums = Array.from({ length: tile.each[0] }, (_, row) => `sum${row}`);
  for (const sum of sums) shader.line(`var ${sum} = ${identity('sum', tile.each[1])};`);
  forEachTerm(context, { terms, step: tile.depth, each: tile.depth, sums, width: tile.each[1] }, () => {
    for (const side of sides) stage(context, strategy, side, batch, terms);
    shader.line('workgroupBarrier();');
    multiply(context, strategy, sides, sums);
    shader.line('workgroupBarrier();');
  });
  finish(context, strategy, batch, sums);
}
