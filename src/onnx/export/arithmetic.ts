/**
 * Elementwise operators and reductions on labeled values. The largest operand keeps its layout, and the others follow.
 */

import { type Index, volume } from '../../ir/index-map.js';
import { isOpen, type Size } from '../../ir/size.js';
import type { OnnxType } from '../tensors.js';
import type { GraphWriter } from './graph.js';
import {
  among,
  countOf,
  cutAround,
  type Group,
  groupsOf,
  including,
  type Labeled,
  labeled,
  sameSet,
  without,
  withoutUnits,
} from './labeled.js';
import { arranged, broadcastable, converted, isConstant } from './layout.js';
import type { Attributes } from './writer.js';

const COMPARISONS = ['Equal', 'Less', 'LessOrEqual', 'IsNaN'];
const LOGICAL = ['Not', 'And', 'Or'];

/** A shorter range is written as its values. */
const MIN_COMPUTED_RANGE = 9;

export type Argument = Labeled | Size;

const isLabeled = (argument: Argument): argument is Labeled => typeof argument !== 'number' && !isOpen(argument);

/**
 * Which of some operands costs most to rearrange. That is free for a constant.
 * Between equals it is the latest, so that a residual stream takes the layout of its blocks once and keeps it.
 */
export function leaderOf(graph: GraphWriter, values: readonly Labeled[]): Labeled {
  const rank = (value: Labeled): number => (value.order.length === 0 ? 0 : isConstant(graph, value) ? 1 : 2);
  const turn = ({ source }: Labeled): number => (typeof source === 'string' ? graph.turnOf(source) : -1);
  return values.toSorted((a, b) => rank(b) - rank(a) || countOf(b.order) - countOf(a.order) || turn(b) - turn(a))[0];
}

/** Arithmetic in one type. Where operands have different indices, those of the result follow `preferred`. */
export class Arithmetic {
  constructor(
    readonly graph: GraphWriter,
    readonly type: OnnxType,
    private readonly preferred: Group = [],
  ) {}

  in(type: OnnxType): Arithmetic {
    return new Arithmetic(this.graph, type, this.preferred);
  }

  /** The argument in this type. */
  value(argument: Argument): Labeled {
    const { graph, type } = this;
    if (typeof argument === 'number') return labeled(graph.scalar(argument, type), type, []);
    return converted(graph, isLabeled(argument) ? argument : labeled(graph.sizes([argument]), 'int64', [[]]), type);
  }

  /** The positions along an index. */
  range(index: Index): Labeled {
    const { graph } = this;
    const { size } = index;
    const integers = this.in('int64');
    if (typeof size === 'number' && size < MIN_COMPUTED_RANGE)
      return this.value(labeled(graph.integers([...new Array(size).keys()]), 'int64', [[index]]));
    const bounds = [0, size, 1].map((bound) => arranged(graph, integers.value(bound), []));
    return this.value(labeled(graph.node('Range', bounds), 'int64', [[index]]));
  }

  apply(op: string, ...args: readonly Argument[]): Labeled {
    return this.applyWith(op, undefined, ...args);
  }

  applyWith(op: string, attributes: Attributes | undefined, ...args: readonly Argument[]): Labeled {
    const { graph } = this;
    const isTruth = (at: number): boolean => LOGICAL.includes(op) || (op === 'Where' && at === 0);
    const values = args.map((arg, at) => (isTruth(at) ? this.in('bool') : this).value(arg));
    const absorbed = this.absorbed(op, values) ?? this.absorbed(op, values.toReversed());
    if (absorbed) return absorbed;
    const leader = leaderOf(graph, values);
    const orders = values.map(({ order }) => order);
    const groups = cutAround(including(groupsOf(leader), orders.flat(), this.preferred), ...orders);
    const whole = groups.map((group) => among(group, leader.order));
    const names = values.map((value) =>
      value === leader ? arranged(graph, value, whole) : broadcastable(graph, value, groups),
    );
    const type = COMPARISONS.includes(op) || LOGICAL.includes(op) ? 'bool' : this.type;
    return labeled(graph.node(op, names, attributes), type, groups);
  }

  /** Where, for a condition that is one value, and branches with the same indices. */
  choose(condition: Labeled, ...branches: readonly Labeled[]): Labeled {
    const { graph, type } = this;
    const values = branches.map((branch) => this.value(branch));
    const groups = groupsOf(leaderOf(graph, values));
    const test = arranged(graph, this.in('bool').value(condition), []);
    const name = graph.node('Where', [test, ...values.map((value) => arranged(graph, value, groups))]);
    graph.choices.set(name, type);
    return labeled(name, type, groups);
  }

  /** The sum over some indices, of which the value may lack any. */
  sum(value: Labeled, indices: Group): Labeled {
    const repeats = volume(without(indices, value.order));
    const total = this.reduce('ReduceSum', value, indices);
    if (repeats === 1) return total;
    // An open size becomes a value as a sum of ones.
    return total.source === this.value(1).source ? this.value(repeats) : this.apply('Mul', total, repeats);
  }

  /** Reduces over those of the indices that the value has. Their axes stay, with size 1. */
  reduce(op: string, argument: Labeled, indices: Group): Labeled {
    const { graph } = this;
    const reduced = among(withoutUnits(indices), argument.order);
    if (reduced.length === 0) return argument;
    const value = this.value(argument);
    const groups = cutAround(groupsOf(value), reduced);
    const axes = [...groups.keys()].filter((axis) => reduced.includes(groups[axis][0]));
    const name = arranged(graph, value, groups);
    const isGlobalPool = op === 'ReduceMean' && groups.length === 4 && sameSet(groups.slice(2).flat(), reduced);
    const result = isGlobalPool
      ? graph.node('GlobalAveragePool', [name])
      : graph.node(op, [name, graph.integers(axes)]);
    return labeled(
      result,
      this.type,
      groups.map((group) => without(group, reduced)),
    );
  }

  /** The result of an operator that the node before it can do, as Conv adds a bias. */
  private absorbed(op: string, [value, vector]: readonly Labeled[]): Labeled | undefined {
    if (value.slot?.op !== op || !isConstant(this.graph, vector)) return undefined;
    const groups = groupsOf(value);
    const along = groups[value.slot.axis];
    if (groups.length !== value.shape.length || !sameSet(along, vector.order)) return undefined;
    return { ...value, slot: undefined, ...value.slot.fill(arranged(this.graph, vector, [along])) };
  }
}
