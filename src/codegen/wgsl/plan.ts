/**
 * From a program to a list of launches, within a device's limits. A launch is one dispatch before its text is written.
 * The shared scheduler gives nests and chains; this asks `strategy.ts` how to spread each over threads. A nest may
 * take several launches: `y[] = sum[n](x[n])` for a large n is one that makes partial sums, and one that adds them.
 */

import { type Index, indicesFor, plain, volume } from '../../ir/index-map.js';
import { nodesOf, type Program } from '../../ir/program.js';
import { hinted, plus, product, type Size, times } from '../../ir/size.js';
import { baseOf, buffersOf, hasLookups, type LoopNest } from '../loop-nest.js';
import type { Planner } from '../order/order.js';
import type { MemoryUse } from '../schedule/arena.js';
import { blockCount } from '../schedule/blocks.js';
import type { Chain } from '../schedule/chains.js';
import { type Scheduled, schedule } from '../schedule/schedule.js';
import { withinBindings } from './bindings.js';
import { type ChainStrategy, chainStrategy, deviceChains, multiplyAddsOf, runsInTurns } from './chaining.js';
import { withLevels } from './levels.js';
import type { Dispatch } from './manifest.js';
import { withPackedOperands } from './packing.js';
import type { DeviceProfile } from './profile.js';
import { gridOf, type Strategy, strategiesFor, strategyOf } from './strategy.js';
import { narrowBuffers, withWholeNumbers } from './whole-numbers.js';

/** One dispatch: a single nest, or a chain. */
export interface Launch extends MemoryUse, Pick<Dispatch, 'grid' | 'work'>, Pick<LoopNest, 'condition'> {
  readonly strategies: readonly Strategy[];
  /** The nests as the user would know them: whole, and unsplit. */
  readonly originals: readonly LoopNest[];
  readonly threads: number;
  readonly multiplyAdds: number;
  readonly chain?: ChainStrategy;
  /** For a nest of a chain whose blocks run in turn: where the loops stand. */
  readonly starts: readonly number[];
}

export interface WgslPlan {
  readonly schedule: Scheduled;
  readonly launches: readonly Launch[];
  readonly hasLookups: boolean;
}

/** A point of a streamed nest waits for memory, and may take as long as this many multiply-adds of a tiled one. */
const STREAMED_WORK = 16;

const bound = (nests: readonly LoopNest[]): MemoryUse['buffers'] => nests.flatMap(buffersOf).map(baseOf);

function clearing({ phase, store: { buffer } }: LoopNest): LoopNest {
  const free = indicesFor(buffer.shape);
  const store = { buffer, at: free.map(plain) };
  return { phase, dtype: 'f32', free, summed: [], value: { kind: 'number', value: 0 }, store, accumulates: false };
}

/** The points of a nest's loops. The parts of a split sum share its terms. */
const pointsOf = ({ free, summed }: LoopNest, split?: Index): Size =>
  volume([...free, ...summed].filter((loop) => loop !== split));

function launchesOf(nest: LoopNest, original: LoopNest, starts: readonly number[], device: DeviceProfile): Launch[] {
  const launches = strategiesFor(nest, device).map((strategy, _, all): Launch => {
    const points = pointsOf(strategy.nest, strategy.split);
    return {
      phase: nest.phase,
      buffers: bound([strategy.nest]),
      strategies: [strategy],
      originals: [all.length > 1 ? strategy.nest : original],
      grid: gridOf(strategy),
      threads: strategy.threads,
      multiplyAdds: strategy.nest.reduction ? hinted(points) : 0,
      work: times(points, strategy.kind === 'tiled' ? 1 : STREAMED_WORK),
      starts,
    };
  });
  return nest.accumulates ? [...launchesOf(clearing(nest), clearing(nest), [], device), ...launches] : launches;
}

function inTurns(chain: Chain, device: DeviceProfile): Launch[] {
  return Array.from({ length: blockCount(chain.loops) }, (_, number) => {
    const starts = chain.loops.map(({ block }, at) => {
      const inner = blockCount(chain.loops.slice(at + 1));
      return (Math.floor(number / inner) % blockCount([chain.loops[at]])) * block;
    });
    return chain.nests.flatMap((nest, at) => launchesOf(nest, chain.originals[at], starts, device));
  }).flat();
}

function inOneDispatch(chain: Chain, device: DeviceProfile): Launch {
  const whole = chainStrategy(chain, device) as ChainStrategy;
  const { strategies, threads, held } = whole;
  const { originals, loops } = chain;
  return {
    phase: 'run',
    buffers: bound(chain.nests).filter((buffer) => !chain.locals.includes(buffer)),
    strategies,
    originals,
    grid: held
      ? [{ size: product(loops.map(({ size }) => size)), block: threads }]
      : loops.map(({ size, block }) => ({ size, block })),
    threads,
    multiplyAdds: multiplyAddsOf(chain),
    work: times(originals.map((nest) => pointsOf(nest)).reduce(plus), STREAMED_WORK),
    chain: whole,
    starts: [],
  };
}

/** Has a launch repeat as a nest does, and keep to its condition if a binding is left for that. */
function controlledAs({ repeats, condition }: LoopNest, launch: Launch, maxBuffers: number): Launch {
  if (!condition || new Set(launch.buffers).size >= maxBuffers) return { ...launch, repeats };
  return { ...launch, repeats, condition, buffers: [...launch.buffers, condition] };
}

export function planWgsl(source: Program, device: DeviceProfile, planner: Planner): WgslPlan {
  const program = withWholeNumbers(source);
  const { limits } = device;
  // Where a failed lookup is reported takes a binding of its own.
  const mayFail = nodesOf(program).some(({ kind }) => kind === 'gather' || kind === 'scatter' || kind === 'scan');
  const maxBuffers = limits.maxStorageBuffersPerShaderStage - Number(mayFail);
  const cost = (nest: LoopNest): number => strategyOf(nest, device).cost;
  const scheduled = schedule(
    program,
    {
      stagesBorders: false,
      cost,
      chains: deviceChains(device, maxBuffers),
      split: (nest) =>
        withPackedOperands(nest, device)
          .flatMap((part) => withLevels(part, limits))
          .flatMap((part) => withinBindings(part, maxBuffers))
          .map(narrowBuffers),
    },
    planner,
  );
  const launches = scheduled.chains.flatMap((chain) =>
    (runsInTurns(chain, limits) ? inTurns(chain, device) : [inOneDispatch(chain, device)]).map((launch) =>
      controlledAs(chain.originals[0], launch, maxBuffers),
    ),
  );
  return { schedule: scheduled, launches, hasLookups: scheduled.nests.some(hasLookups) };
}
