/**
 * Matrix products. At each step a workgroup copies a block of both factors to its own memory, and each thread then
 * adds their products to a tile of sums in registers.
 *
 * A block is an array of vec4, in lines. The positions of its side (the tile's rows, or its columns) are taken in quads,
 * and each line has one vector for each quad, so that neighboring threads read neighboring vectors. Usually a line is
 * one term, and a vector holds the quad's four positions. A factor that is contiguous along the sum is not transposed on
 * the way in: a vector then holds four terms of one position. Lines that neighboring threads write have an odd length,
 * which spreads them over the banks.
 */
import type { MapOp } from '../../ir/elementwise.js';
import { type Index, volume } from '../../ir/index-map.js';
import { type Expr, IDENTITY, type Reduction } from '../loop-nest.js';
import { operationsIn } from './cost.js';
import { Evaluator, type NestContext, vectorOf } from './evaluator.js';
import { applyOp, numberLiteral } from './functions.js';
import { blocksIn, type Counters, clamped, countersAt, decompose, divide, inRange } from './indexing.js';
import { add, constant, type Integer, scaled, shifted } from './integers.js';
import { QUAD_BYTES } from './memory.js';
import { combine, forEachStep, type GuardedTerm, identity, termsIn } from './sums.js';
import type { ProductSide, Tiled } from './tiling.js';

/** This many threads reach workgroup memory at once, with 16 bytes each. */
const BANK_GROUP = 8;
/** The code after the sum is written out for each result while it has at most this many operations in all. */
const MAX_UNROLLED_EPILOGUE = 256;

/** The rows or the columns of a workgroup's tile. */
interface TileSide extends ProductSide {
  /** How many quads of positions it has, and the flat position of the first. */
  readonly quads: number;
  readonly start: Integer;
  /** Those of this thread. */
  readonly ownQuads: readonly Integer[];
  /** Whether a quad is four positions spread evenly over the side, and not four neighbors. */
  readonly isSpread: boolean;
  /** What stands for a term past the end. The product of the two sides' is the reduction's identity. */
  readonly padding: number;
  readonly block: string;
  /** The distance between lines of the block. */
  readonly pitch: number;
}

function positionOf({ start, quads, isSpread }: TileSide, quad: Integer, member: Integer): Integer {
  return isSpread ? add(start, quad, scaled(member, quads)) : add(start, scaled(quad, 4), member);
}

function vectorAt(
  { shader }: NestContext,
  { isHalf }: Tiled,
  side: TileSide,
  line: Integer,
  quad: Integer,
  isStore: boolean,
): string {
  const index = add(scaled(line, side.pitch), quad);
  return shader.element(side.block, { isStore, bytes: isHalf ? QUAD_BYTES / 2 : QUAD_BYTES, index });
}

/** One vector of a block. Past the edge of the side it repeats the last positions, whose results are never stored. */
function loadVector(context: NestContext, side: TileSide, known: Counters, quad: Integer, member?: Integer): string {
  const { shader, loops } = context;
  const valueAt = (own: Integer, along?: Index): string => {
    const position = clamped(shader, positionOf(side, quad, own), volume(side.loops));
    return new Evaluator(context, new Map([...known, ...countersAt(shader, position, side.loops)]), along).of(
      side.factor,
    );
  };
  if (member) return valueAt(member, loops.summed.at(-1));
  if (side.loading === 'sideQuads') return valueAt(constant(0), side.loops.at(-1));
  return vectorOf([0, 1, 2, 3].map((at) => valueAt(constant(at))));
}

/** Copies one block of a factor. Neighboring threads go the way in which the factor is contiguous. */
function stage(
  context: NestContext,
  strategy: Tiled,
  side: TileSide,
  batch: Counters,
  termAt: (place: Integer) => GuardedTerm,
): void {
  const { shader, thread } = context;
  const depth = termsIn(strategy.box);
  const isAlongSum = side.loading === 'termQuads' || side.loading === 'terms';
  const lines = isAlongSum ? BANK_GROUP * Math.ceil(depth / BANK_GROUP) : depth;
  for (let first = 0; first < lines * side.quads; first += strategy.threads) {
    const item = shifted(thread, first);
    const line = isAlongSum ? divide(shader, 'remainder', item, lines) : divide(shader, 'quotient', item, side.quads);
    const quad = isAlongSum ? divide(shader, 'quotient', item, lines) : divide(shader, 'remainder', item, side.quads);
    shader.when([...inRange(shader, line, depth), ...inRange(shader, quad, side.quads)], () => {
      const member = side.loading === 'termQuads' ? divide(shader, 'quotient', line, depth / 4) : undefined;
      const { counters, guards } = termAt(member ? scaled(divide(shader, 'remainder', line, depth / 4), 4) : line);
      const load = (): string => loadVector(context, side, new Map([...batch, ...counters]), quad, member);
      const value = guards.length > 0 ? shader.var(`vec4f(${numberLiteral(side.padding)})`) : load();
      if (guards.length > 0) shader.when(guards, () => shader.line(`${value} = ${load()};`));
      shader.line(
        `${vectorAt(context, strategy, side, line, quad, true)} = ${strategy.isHalf ? `vec4h(${value})` : value};`,
      );
    });
  }
}

/** The four values of one quad of a side, at term `4 * turn + term` of the step. */
function readQuad(
  context: NestContext,
  strategy: Tiled,
  side: TileSide,
  quad: Integer,
  turn: Integer,
  term: number,
): string[] {
  const { shader } = context;
  const read = (line: Integer): string =>
    shader.once([side.block, shader.text(add(scaled(line, side.pitch), quad))].join(), () =>
      shader.let(vectorAt(context, strategy, side, line, quad, false)),
    );
  return [0, 1, 2, 3].map((member) =>
    side.loading === 'termQuads'
      ? `${read(shifted(turn, (member * termsIn(strategy.box)) / 4))}.${'xyzw'[term]}`
      : `${read(shifted(scaled(turn, 4), term))}.${'xyzw'[member]}`,
  );
}

/** Adds up to four terms of the step, from `4 * turn` on. `sums` has a vector for each quad of columns in each row. */
function multiplyTerms(
  context: NestContext,
  strategy: Tiled,
  [rows, columns]: readonly TileSide[],
  sums: readonly string[],
  turn: Integer,
  terms: number,
): void {
  const { shader } = context;
  const product = productOp(context);
  for (let term = 0; term < terms; term++) {
    const lefts = rows.ownQuads.flatMap((quad) => readQuad(context, strategy, rows, quad, turn, term));
    const rights = columns.ownQuads.map((quad) =>
      shader.shared(
        vectorOf(readQuad(context, strategy, columns, quad, turn, term), strategy.isHalf ? 'vec4h' : 'vec4f'),
      ),
    );
    for (const [at, sum] of sums.entries()) {
      const left = lefts[Math.floor(at / rights.length)];
      const right = rights[at % rights.length];
      const value = product === 'mul' ? `${left} * ${right}` : `(${applyOp(product, [`vec4f(${left})`, right], 4)})`;
      shader.line(`${sum} = ${combine(context.nest, sum, value, 4)};`);
    }
  }
}

/** All the terms of a step. In f16, only they are added up in that type. */
function multiply(context: NestContext, strategy: Tiled, sides: readonly TileSide[], sums: readonly string[]): void {
  const { shader } = context;
  const depth = termsIn(strategy.box);
  const turns = Math.floor(depth / 4);
  const targets = strategy.isHalf ? sums.map(() => shader.var('vec4h(0)')) : sums;
  const writeTurn = (): void => multiplyTerms(context, strategy, sides, targets, shader.variable('turn', turns - 1), 4);
  if (turns > 0) shader.block(`for (var turn = 0; turn < ${turns}; turn++) `, writeTurn, turns);
  multiplyTerms(context, strategy, sides, targets, constant(turns), depth % 4);
  if (strategy.isHalf) for (const [at, sum] of sums.entries()) shader.line(`${sum} += vec4f(${targets[at]});`);
}

function productOp({ nest }: NestContext): MapOp {
  return ((nest.reduction as Reduction).body as Extract<Expr, { kind: 'apply' }>).op;
}

/** Finishes one vector of sums, which is at `row` and at a quad of the columns. */
function finishQuad(
  context: NestContext,
  strategy: Tiled,
  columns: TileSide,
  known: Counters,
  quad: Integer,
  sum: string,
): void {
  const { shader } = context;
  const isWhole = strategy.storesQuads && !columns.isSpread;
  for (const member of isWhole ? [0] : [0, 1, 2, 3]) {
    const column = positionOf(columns, quad, constant(member));
    shader.when(inRange(shader, column, volume(columns.loops)), () => {
      const counters = new Map([...known, ...countersAt(shader, column, columns.loops)]);
      new Evaluator(
        context,
        counters,
        isWhole ? columns.loops.at(-1) : undefined,
        isWhole ? sum : `${sum}.${'xyzw'[member]}`,
      ).finish();
    });
  }
}

/** A long epilogue is written once, in a loop that picks each vector by a switch: an array of them might be spilled. */
function finish(
  context: NestContext,
  strategy: Tiled,
  [rows, columns]: readonly TileSide[],
  batch: Counters,
  sums: readonly string[],
): void {
  const { shader, nest } = context;
  const finishAt = (number: Integer, sum: string): void => {
    const [rowQuad, member, columnQuad] = decompose(shader, number, [
      { name: 'quad', size: rows.ownQuads.length },
      { name: 'member', size: 4 },
      { name: 'quad', size: columns.ownQuads.length },
    ]);
    const [down, across] = strategy.tile.threads;
    const row = positionOf(rows, add(rows.ownQuads[0], scaled(rowQuad, down)), member);
    shader.when(inRange(shader, row, volume(rows.loops)), () => {
      const known = new Map([...batch, ...countersAt(shader, row, rows.loops)]);
      finishQuad(context, strategy, columns, known, add(columns.ownQuads[0], scaled(columnQuad, across)), sum);
    });
  };
  if (!nest.accumulates && 4 * sums.length * operationsIn(nest.value) <= MAX_UNROLLED_EPILOGUE) {
    for (const [at, sum] of sums.entries()) finishAt(constant(at), sum);
    return;
  }
  const writeOne = (): void => {
    const picked = shader.var(sums[0]);
    shader.block('switch result ', () => {
      for (const [at, sum] of sums.entries()) if (at > 0) shader.line(`case ${at}: { ${picked} = ${sum}; }`);
      shader.line('default: {}');
    });
    finishAt(shader.variable('result', sums.length - 1), picked);
  };
  shader.block(`for (var result = 0; result < ${sums.length}; result++) `, writeOne, sums.length);
}

function sideOf(context: NestContext, strategy: Tiled, at: number, tileNumber: Integer, own: Integer): TileSide {
  const { tile, box, isHalf, storesQuads } = strategy;
  const side = strategy.sides[at];
  const quads = (tile.threads[at] * tile.each[at]) / 4;
  const pitch = side.loading === 'termQuads' || side.loading === 'terms' ? quads | 1 : quads;
  return {
    ...side,
    quads,
    pitch,
    start: scaled(tileNumber, 4 * quads),
    ownQuads: Array.from({ length: tile.each[at] / 4 }, (_, k) => shifted(own, k * tile.threads[at])),
    isSpread: side.loading === 'side' || (side.loading !== 'sideQuads' && at === 1 && !storesQuads),
    padding: at === 1 && productOp(context) === 'mul' ? 1 : IDENTITY[(context.nest.reduction as Reduction).op],
    block: context.shader.workgroupArray(['rows', 'columns'][at], isHalf ? 'vec4h' : 'vec4f', termsIn(box) * pitch),
  };
}

export function writeTiled(context: NestContext, strategy: Tiled): void {
  const { shader, group, thread } = context;
  const { tile, box, split } = strategy;
  const tileCounts = strategy.sides.map(({ loops }, at) => ({
    name: ['down', 'across'][at],
    size: blocksIn(shader, volume(loops), tile.threads[at] * tile.each[at]),
  }));
  const digits = decompose(shader, group, [...strategy.batch, ...tileCounts]);
  const batch = new Map(strategy.batch.map((loop, at) => [loop, digits[at]]));
  const own = decompose(
    shader,
    thread,
    tile.threads.map((size, at) => ({ name: ['row', 'column'][at], size })),
  );
  const sides = [0, 1].map((at) => sideOf(context, strategy, at, digits[batch.size + at], own[at]));
  const sums = Array.from({ length: (tile.each[0] * tile.each[1]) / 4 }, (_, at) =>
    shader.var(identity(context.nest, 4), `sum${at}`),
  );
  const share = split && { parts: split.size as number, part: batch.get(split) as Integer };
  if (strategy.isHalf) shader.extensions.add('f16');
  const depthBefore = shader.depth;
  forEachStep(context, { box, share, each: termsIn(box), sums, width: 4 }, (termAt) => {
    for (const side of sides) stage(context, strategy, side, batch, termAt);
    shader.line('workgroupBarrier();');
    multiply(context, strategy, sides, sums);
    // A single step is written with no loop, and nothing overwrites its blocks.
    if (shader.depth > depthBefore) shader.line('workgroupBarrier();');
  });
  finish(context, strategy, sides, batch, sums);
}
