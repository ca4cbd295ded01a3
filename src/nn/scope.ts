/** Where layers declare their parameters while a model is being built. */

import { EinloomError } from '../base/errors.js';
import { asTensor, type TensorLike } from '../base/foreign.js';
import { checkOptions } from '../base/options.js';
import {
  checkTensor,
  describeValue,
  type ReadonlyStoredTensor,
  type StoredTensor,
  type Tensor,
} from '../base/tensor.js';
import { expanded, input } from '../ir/build.js';
import type { InputNode, Node, Role } from '../ir/node.js';
import { formatShape, sameShape } from '../ir/size.js';
import { Traced } from '../runtime/trace/traced.js';
import type { Layer } from './layer.js';
import type { ModelSource } from './source.js';

/** The value of one of a model's parameters. */
export type Parameter = Tensor | StoredTensor;

/** Hidden inputs of every model: 1 while it trains and 0 otherwise, and the number of the training step. */
export const TRAINING = 'nn:training';
export const STEP = 'nn:step';

const FNV_OFFSET_BASIS = 0x811c9dc5;
const FNV_PRIME = 0x01000193;

interface Declared {
  readonly node: InputNode;
  readonly value: Parameter;
  readonly isFrozen: boolean;
}

/** All that the scopes of one model have gathered. */
export class Registry {
  readonly declared = new Map<string, Declared>();
  readonly updates = new Map<string, Node>();
  readonly activations = new Map<string, Node>();
  readonly layers = new Map<string, Omit<Layer, 'parameters'>>();
  source?: ModelSource;

  constructor(
    readonly seed: number,
    readonly training = input(TRAINING, []),
    readonly step = input(STEP, []),
  ) {}

  /** A second declaration of a name shares the first. */
  declare(name: string, value: Parameter, role: Role, isFrozen: boolean): InputNode {
    const dtype = checkTensor(value, `The parameter '${name}'`);
    const first = this.declared.get(name) ?? { node: input(name, [...value.shape], dtype, role), value, isFrozen };
    this.declared.set(name, first);
    if (sameShape(first.node.shape, value.shape)) return first.node;
    const shapes = `${formatShape(first.node.shape)}, and again with ${formatShape(value.shape)}`;
    throw new EinloomError(
      'shape',
      `The parameter '${name}' is declared with shape ${shapes}. Give one of them another name.`,
    );
  }
}

/**
 * A part of a model, with a name of its own. The names of what it holds begin with that name and a dot.
 *
 * @example
 * const model = createModel(({ x }, net) => ({ y: mul(x, net.at('gate').parameter('scale', ones([8]))) }), {
 *   inputs: { x: [1, 8] },
 * });
 * Object.keys(model.parameters); // => ['gate.scale']
 */
export class Scope {
  /** @internal */
  readonly registry: Registry;
  /** Empty for the whole model. */
  readonly name: string;

  /** @internal */
  constructor(registry: Registry, name = '') {
    this.registry = registry;
    this.name = name;
  }

  /** The whole model, for parameters that several layers share. */
  get root(): this {
    return this.sibling('');
  }

  /**
   * The scope of a part.
   *
   * @param name The part's name, within this scope.
   */
  at(name: string): this {
    return this.sibling(this.qualified(name));
  }

  /**
   * Declares a parameter, or shares the one that has this name already.
   *
   * @param name Its name within this scope.
   * @param initial Its first value, or a function that makes that from a seed, which follows from the model's seed and
   *   the name.
   * @param options `frozen` keeps it from training. Integers and stored types are always frozen.
   */
  parameter(
    name: string,
    initial: TensorLike | ReadonlyStoredTensor | ((seed: number) => TensorLike | ReadonlyStoredTensor),
    options: { frozen?: boolean } = {},
  ): Traced {
    checkOptions(options, ['frozen'], 'parameter');
    const given = typeof initial === 'function' ? initial(this.seedOf(name)) : initial;
    const value = asTensor(given, `The parameter '${this.qualified(name)}'`);
    const isFloat = value?.data instanceof Float32Array || value?.data instanceof Float64Array;
    return new Traced(
      expanded(this.registry.declare(this.qualified(name), value, 'param', options.frozen || !isFloat)),
    );
  }

  /**
   * Names an inner value, so that it can be read as an activation.
   *
   * @param name Its name within this scope.
   * @param value What to name. It is returned.
   */
  expose(name: string, value: Traced): Traced {
    const full = this.qualified(name);
    const { activations } = this.registry;
    if (activations.has(full)) throw new EinloomError('name', `The activation '${full}' is exposed twice.`);
    activations.set(full, tracedArgument(value, full).node);
    return value;
  }

  /** @internal FNV-1a of the name, so that adding a layer leaves the others' numbers as they were. */
  seedOf(name: string): number {
    const text = `${this.registry.seed} ${this.qualified(name)}`;
    let hash = FNV_OFFSET_BASIS;
    for (const letter of text) hash = Math.imul(hash ^ (letter.codePointAt(0) as number), FNV_PRIME);
    return hash >>> 0;
  }

  /** @internal */
  qualified(name: string): string {
    if (typeof name === 'string' && /^[^:]+$/.test(name)) return this.name ? `${this.name}.${name}` : name;
    throw new EinloomError(
      'name',
      `A layer or a parameter needs a name without ':', but was given ${describeValue(name)}.`,
    );
  }

  private sibling(name: string): this {
    return new (this.constructor as new (registry: Registry, name: string) => this)(this.registry, name);
  }
}

export function tracedArgument(value: unknown, layer: string): Traced {
  if (value instanceof Traced) return value;
  throw new EinloomError(
    'argument',
    `'${layer}' needs a traced value of the model, but was given ${describeValue(value)}.`,
  );
}
