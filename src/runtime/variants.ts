/**
 * Plans a kernel again when its open sizes call for another order of contraction. A variant is the same program, compiled
 * for other hints. Each serves every size, so the choice among them changes only cost and rounding. The active one holds
 * the state, and the params are kept here to be bound to the others.
 */

import { EinloomError } from '../base/errors.js';
import { copyData, type TensorData } from '../base/tensor.js';
import { type OrderCost, orderCostOf } from '../codegen/order/cost.js';
import type { Planner } from '../codegen/order/order.js';
import type { Program } from '../ir/program.js';
import { resized } from '../ir/resize.js';
import { type OpenDim, openDimsOf, openSize } from '../ir/size.js';
import type { CpuExecutable, Data, Dims, Executable, HostExecutable, ThreadUse } from './backend.js';
import type { GpuExecutable, GpuRunner } from './webgpu/executable.js';

/** The most variants that a kernel keeps, the first among them. */
export const MAX_VARIANTS = 4;
/** A variant is kept unless it needs this many times the work, or the memory, of a new one. */
const TOLERANCE = 1.25;
/** The same when a new one would replace another, which may soon be wanted back. */
const TOLERANCE_WHEN_FULL = 3;
/** A run with less work than this costs little more than its call, in any order. */
const NEGLIGIBLE_WORK = 2 ** 16;
/** A tensor with fewer elements than this is no reason to plan again. */
const NEGLIGIBLE_ELEMENTS = 2 ** 24;
/** How many ranges of sizes a kernel remembers its choice for. */
const MAX_CHOICES = 1024;

interface Replaceable<E> extends Executable {
  /** Whether a run at these sizes is within the target's limits on memory. */
  fits(dims: Dims): boolean;
  /** Overwrites the state with that of another variant. */
  takeState(from: E): void;
}

/** What variants are made from. */
export interface Recipe<E> {
  readonly program: Program;
  readonly planner: Planner;
  /** Values that nobody else will write to. */
  readonly params: readonly Data[];
  /** Gives a promise only if the engine refuses to compile at once. */
  build(program: Program): E | Promise<E>;
}

interface Variant<E> {
  readonly executable: E;
  /** Left out for the first variant until it is needed. */
  cost?: OrderCost;
  /** The params that it was last bound to. */
  bound?: readonly Data[];
}

/** The program with other hints, and the cost of the order that they lead to. */
interface Proposal {
  readonly program: Program;
  readonly cost: OrderCost;
}

abstract class Variants<E extends Replaceable<E>> implements Executable {
  protected active: Variant<E>;
  /** The first, and then the others from the least recently used on. */
  private readonly variants: Variant<E>[];
  private readonly choices = new Map<string, Variant<E>>();
  private readonly dims: readonly OpenDim[];
  private readonly recipe: Omit<Recipe<E>, 'params'>;
  private params: readonly Data[];
  private lastSizes?: Dims;
  private isWaiting = false;
  private isDisposed = false;

  constructor(first: E, { params, ...recipe }: Recipe<E>) {
    this.active = { executable: first };
    this.variants = [this.active];
    this.dims = openDimsOf(recipe.program.inputs.flatMap(({ shape }) => shape));
    this.recipe = recipe;
    this.params = params;
  }

  get threads(): ThreadUse | undefined {
    return this.active.executable.threads;
  }

  bind(params: readonly Data[]): void {
    if (params !== this.params) this.params = params.map(copyData);
    this.refresh(this.active);
  }

  writeState(name: string, data: TensorData): void {
    this.active.executable.writeState(name, data);
  }

  readState(name: string): TensorData | Promise<TensorData> {
    return this.active.executable.readState(name);
  }

  dispose(): void {
    this.isDisposed = true;
    this.params = [];
    for (const variant of this.variants) {
      variant.executable.dispose();
      variant.bound = undefined;
    }
  }

  /** The executable for a run at these sizes, with the present params and state. */
  protected select(dims: Dims): E {
    const { lastSizes } = this;
    if (!lastSizes || this.dims.some(({ name }) => dims.get(name) !== lastSizes.get(name))) {
      const usual = this.usualFor(dims);
      this.activate(usual.executable.fits(dims) ? usual : this.smallestFor(dims, usual));
      this.lastSizes = dims;
    }
    return this.active.executable;
  }

  /** One choice serves all sizes within the same powers of two of the hints. */
  private usualFor(dims: Dims): Variant<E> {
    const octaves = this.dims.map(({ name, hint }) => Math.round(Math.log2((dims.get(name) || 1) / hint)));
    if (octaves.every((octave) => octave === 0)) return this.variants[0];
    const key = octaves.join();
    const chosen = this.choices.get(key) ?? this.choose(dims);
    if (this.choices.size >= MAX_CHOICES) this.choices.clear();
    this.choices.set(key, chosen);
    return chosen;
  }

  private choose(dims: Dims): Variant<E> {
    const workOf = (variant: Variant<E>): number => this.costOf(variant).work(dims);
    const ranked = this.variants.toSorted((a, b) => workOf(a) - workOf(b));
    if (workOf(ranked[0]) < NEGLIGIBLE_WORK) return ranked[0];
    const proposal = this.propose(dims);
    const tolerance = this.variants.length < MAX_VARIANTS ? TOLERANCE : TOLERANCE_WHEN_FULL;
    const mostWork = tolerance * proposal.cost.work(dims);
    const mostElements = Math.max(NEGLIGIBLE_ELEMENTS, tolerance * proposal.cost.largest(dims));
    const isAdequate = (variant: Variant<E>): boolean =>
      workOf(variant) <= mostWork && this.costOf(variant).largest(dims) <= mostElements;
    return ranked.find(isAdequate) ?? this.add(proposal) ?? ranked[0];
  }

  /** When the usual variant does not fit, any saving is worth having. */
  private smallestFor(dims: Dims, usual: Variant<E>): Variant<E> {
    const fitting = this.variants.find(({ executable }) => executable.fits(dims));
    if (fitting) return fitting;
    const proposal = this.propose(dims);
    const isSmaller = this.variants.every(
      (variant) => proposal.cost.largest(dims) < this.costOf(variant).largest(dims),
    );
    return (isSmaller && this.add(proposal)) || usual;
  }

  private propose(dims: Dims): Proposal {
    const hints = new Map(this.dims.map(({ name }) => [name, openSize({ name, hint: dims.get(name) || 1 })]));
    const program = resized(this.recipe.program, hints);
    return { program, cost: orderCostOf(program, this.recipe.planner) };
  }

  private costOf(variant: Variant<E>): OrderCost {
    variant.cost ??= orderCostOf(this.recipe.program, this.recipe.planner);
    return variant.cost;
  }

  /** Gives nothing if the variant is not ready yet, or has no room for what it computes from the params. */
  private add({ program, cost }: Proposal): Variant<E> | undefined {
    if (this.isWaiting) return undefined;
    try {
      const built = this.recipe.build(program);
      if (!(built instanceof Promise)) return this.admit({ executable: built, cost });
      this.admitLater(built, cost);
    } catch (error) {
      if (!(error instanceof EinloomError && error.code === 'memory')) throw error;
    }
    return undefined;
  }

  /** Runs go on with the variants that there are, and so does the kernel if this one fails. */
  private async admitLater(built: Promise<E>, cost: OrderCost): Promise<void> {
    this.isWaiting = true;
    try {
      const executable = await built;
      if (this.isDisposed) return executable.dispose();
      this.admit({ executable, cost });
      this.choices.clear();
      this.lastSizes = undefined;
    } catch {
      // Nobody awaits this. A run that needed the variant has reported its own error.
    } finally {
      this.isWaiting = false;
    }
  }

  private admit(variant: Variant<E>): Variant<E> {
    try {
      this.refresh(variant);
    } catch (error) {
      variant.executable.dispose();
      throw error;
    }
    if (this.variants.length === MAX_VARIANTS) this.evict();
    this.variants.push(variant);
    return variant;
  }

  private evict(): void {
    const at = this.variants.findIndex((variant, place) => place > 0 && variant !== this.active);
    const [oldest] = this.variants.splice(at, 1);
    oldest.executable.dispose();
    for (const [key, variant] of this.choices) if (variant === oldest) this.choices.delete(key);
  }

  private refresh(variant: Variant<E>): void {
    variant.bound = undefined;
    variant.executable.bind(this.params);
    // The others would keep the old values alive.
    for (const other of this.variants) if (other.bound !== this.params) other.bound = undefined;
    variant.bound = this.params;
  }

  private activate(variant: Variant<E>): void {
    if (variant === this.active) return;
    if (variant.bound !== this.params) this.refresh(variant);
    variant.executable.takeState(this.active.executable);
    this.active = variant;
    const at = this.variants.indexOf(variant);
    if (at > 0) this.variants.push(...this.variants.splice(at, 1));
  }
}

export class CpuVariants extends Variants<CpuExecutable> implements HostExecutable {
  run(...args: Parameters<HostExecutable['run']>): TensorData[] {
    return this.select(args[1]).run(...args);
  }
}

export class GpuVariants extends Variants<GpuExecutable> implements GpuRunner {
  /** Once a run is recorded, the kernel cannot know when it is submitted, and so can never move the state again. */
  private recording?: GpuExecutable;

  get device(): GPUDevice {
    return this.active.executable.device;
  }

  settled(): Promise<void> {
    return this.active.executable.settled();
  }

  run(...args: Parameters<GpuRunner['run']>): ReturnType<GpuRunner['run']> {
    return (this.recording ?? this.select(args[1])).run(...args);
  }

  encode(...args: Parameters<GpuRunner['encode']>): void {
    this.recording ??= this.select(args[2]);
    this.recording.encode(...args);
  }
}
