/** Chains in one dispatch: a block for each workgroup, or for each thread. `chaining.ts` chooses between them. */
import { volume } from '../../ir/index-map.js';
import { hinted, product, type Size, times } from '../../ir/size.js';
import { type Buffer, baseOf } from '../loop-nest.js';
import { type ChainStrategy, exchangePitch } from './chaining.js';
import type { LaunchContext, NestContext } from './evaluator.js';
import { clamped, decompose, divide, inRange } from './indexing.js';
import { add, type Integer, scaled, shifted, ZERO } from './integers.js';
import { loadElement, WORD_BYTES, wordTarget } from './memory.js';
import { writeTile } from './streamed.js';
import { tileLoops } from './streaming.js';

/** Where the chain's loops stand in a block. */
function placeOf(
  { shader }: LaunchContext,
  { chain }: ChainStrategy,
  number: Integer,
): Pick<NestContext, 'starts' | 'chainSizes'> {
  const blocks = chain.loops.map(({ name, size, block }) => ({
    name,
    size: block > 1 ? (size as number) / block : size,
  }));
  return {
    starts: decompose(shader, number, blocks).map((counter, at) => scaled(counter, chain.loops[at].block)),
    chainSizes: chain.loops.map(({ size }) => size),
  };
}

function writeInWorkgroups(launch: LaunchContext, whole: ChainStrategy): void {
  const { shader, group, thread } = launch;
  const { chain, strategies, threads } = whole;
  const place = placeOf(launch, whole, group);
  for (const [at, strategy] of strategies.entries()) {
    const context = { ...launch, nest: strategy.nest, loops: strategy.loops, ...place };
    const tiles = volume(tileLoops(strategy));
    const writeRound = (round: Integer): void => {
      const tile = add(scaled(round, threads), thread);
      shader.when(inRange(shader, tile, tiles), () => writeTile(context, strategy, tile));
    };
    const rounds = Math.ceil(hinted(tiles) / threads);
    const last = typeof tiles === 'number' ? rounds - 1 : Infinity;
    const head = `for (var turn = 0; turn * ${threads} < ${shader.size(tiles)}; turn++) `;
    if (last <= 0) shader.block('', () => writeRound(ZERO));
    else shader.block(head, () => writeRound(shader.variable('turn', last)), rounds);
    if (at === strategies.length - 1) break;
    shader.line('workgroupBarrier();');
    if (!chain.locals.includes(baseOf(strategy.nest.store.buffer))) shader.line('storageBarrier();');
  }
}

/**
 * Moves the blocks of a chain in registers between memory and their threads. A thread that went through its own block
 * would be a block away from its neighbor at every load. So the workgroup goes through all its blocks together, and
 * hands them over in workgroup memory.
 */
class Exchange {
  private isUsed = false;

  constructor(
    private readonly launch: LaunchContext,
    private readonly threads: number,
    private readonly blocks: Size,
    private readonly pitch: number,
  ) {}

  read(buffer: Buffer, elements: number): string[] {
    const { shader } = this.launch;
    const load = (index: Integer): string =>
      loadElement(shader, buffer, { index: clamped(shader, index, times(this.blocks, elements)), guards: [] });
    if (elements === 1) return [load(this.inBuffer(0, 1))];
    this.waitForReaders();
    for (let turn = 0; turn < elements; turn++)
      shader.line(`${this.shared(turn, elements, true)} = ${load(this.inBuffer(turn, elements))};`);
    shader.line('workgroupBarrier();');
    return Array.from({ length: elements }, (_, at) => shader.let(this.own(at, elements, false)));
  }

  write(buffer: Buffer, values: readonly string[]): void {
    const { shader } = this.launch;
    const elements = values.length;
    if (elements > 1) {
      this.waitForReaders();
      for (const [at, value] of values.entries()) shader.line(`${this.own(at, elements, true)} = ${value};`);
      shader.line('workgroupBarrier();');
    }
    for (let turn = 0; turn < elements; turn++) {
      const index = this.inBuffer(turn, elements);
      shader.when(inRange(shader, index, times(this.blocks, elements)), () =>
        shader.line(
          `${wordTarget(shader, buffer, index)} = ${elements > 1 ? this.shared(turn, elements, false) : values[0]};`,
        ),
      );
    }
  }

  private waitForReaders(): void {
    if (this.isUsed) this.launch.shader.line('workgroupBarrier();');
    this.isUsed = true;
  }

  /** The element that this thread moves at a turn. */
  private inBuffer(turn: number, elements: number): Integer {
    const { group, thread } = this.launch;
    return shifted(add(scaled(group, this.threads * elements), thread), turn * this.threads);
  }

  /** The same element in workgroup memory, where blocks of an even size are padded to keep them in different banks. */
  private shared(turn: number, elements: number, isStore: boolean): string {
    const { shader, thread } = this.launch;
    const flat = shifted(thread, turn * this.threads);
    return this.word(elements % 2 === 0 ? add(flat, divide(shader, 'quotient', flat, elements)) : flat, isStore);
  }

  private own(at: number, elements: number, isStore: boolean): string {
    return this.word(shifted(scaled(this.launch.thread, elements | 1), at), isStore);
  }

  private word(index: Integer, isStore: boolean): string {
    const { shader } = this.launch;
    return shader.element(shader.workgroupArray('exchange', 'f32', this.threads * this.pitch), {
      isStore,
      bytes: WORD_BYTES,
      index,
    });
  }
}

function writeInRegisters(launch: LaunchContext, whole: ChainStrategy, held: ReadonlyMap<Buffer, number>): void {
  const { shader, group, thread } = launch;
  const { chain, strategies, threads } = whole;
  const blocks = product(chain.loops.map(({ size }) => size));
  const block = add(scaled(group, threads), thread);
  const exchange = new Exchange(launch, threads, blocks, exchangePitch(chain, held));
  const stored = new Set(chain.nests.map(({ store }) => store.buffer));
  const registers = new Map(
    [...held].map(([buffer, elements]) => [buffer, stored.has(buffer) ? [] : exchange.read(baseOf(buffer), elements)]),
  );
  const place = placeOf(launch, whole, clamped(shader, block, blocks));
  const storeGuards = inRange(shader, block, blocks);
  for (const strategy of strategies)
    writeTile(
      { ...launch, nest: strategy.nest, loops: strategy.loops, ...place, registers, storeGuards },
      strategy,
      ZERO,
    );
  for (const [buffer, values] of registers)
    if (stored.has(buffer) && buffer.view) exchange.write(baseOf(buffer), values);
}

export function writeChain(launch: LaunchContext, strategy: ChainStrategy): void {
  if (strategy.held) writeInRegisters(launch, strategy, strategy.held);
  else writeInWorkgroups(launch, strategy);
}
