/**
 * A loop in a spec, while it is being read:
 *
 *     scan t
 *       carry total = start
 *       each x = xs
 *       let next[i] = total[i] + x[i]
 *       stack sums = next
 *       update total = next
 *     end
 *
 * After `end`, a carry's name means its last value, and a stack's name the values of all steps. Other names are forgotten.
 */

import { expanded } from '../build.js';
import { type Carry, carryLike, dependingOn, type Slice, scan, sliceOf } from '../loop.js';
import type { Node } from '../node.js';
import { formatShape, formatSize, type Size, sameShape, sameSize } from '../size.js';
import { type Assignment, assigned } from './assignment.js';
import { fail, type SourceLocation } from './source.js';
import type { Symbols } from './symbols.js';
import type { Name } from './syntax.js';

export class ScanBlock {
  private readonly carries = new Map<string, Carry & { name: Name; isUpdated?: boolean }>();
  private readonly slices: Slice[] = [];
  private readonly stacks: { name: Name; node: Node }[] = [];
  private readonly namesBefore: number;

  constructor(
    private readonly symbols: Symbols,
    readonly at: SourceLocation,
    private readonly length: Size,
    private readonly reverse: boolean,
  ) {
    this.namesBefore = symbols.tensors.size;
  }

  carry(assignment: Assignment): void {
    const { name } = assignment;
    const initial = this.fromOutside(assignment, 'first value');
    const current = carryLike(name.name, initial);
    this.symbols.declareTensor(name, current);
    this.carries.set(name.name, { name, current, initial, next: current });
  }

  each(assignment: Assignment): void {
    const { name } = assignment;
    const sequence = this.fromOutside(assignment, 'sequence');
    if (sequence.shape.length === 0 || !sameSize(sequence.shape[0], this.length)) {
      const problem = `The sequence of '${name.name}' has shape ${formatShape(sequence.shape)}`;
      fail(name.at, 'shape', `${problem}, but its first axis must have the scan's ${formatSize(this.length)} steps.`);
    }
    const slice = sliceOf(name.name, sequence);
    this.symbols.declareTensor(name, slice.current);
    this.slices.push(slice);
  }

  /** Within the loop, the name means the value of this step. */
  stack(assignment: Assignment): void {
    const node = assigned(assignment, this.symbols);
    this.symbols.declareTensor(assignment.name, node);
    this.stacks.push({ name: assignment.name, node });
  }

  /** As with state, the name goes on meaning the old value. */
  update(assignment: Assignment): void {
    const { name, at } = assignment.name;
    const carry =
      this.carries.get(name) ?? fail(at, 'name', `A scan can only update its own carries, and '${name}' is not one.`);
    if (carry.isUpdated) fail(at, 'name', `The carry '${name}' is updated twice.`);
    const next = assigned(assignment, this.symbols, carry.current);
    if (!sameShape(next.shape, carry.current.shape)) {
      const shapes = `${formatShape(carry.current.shape)}, but its update has shape ${formatShape(next.shape)}`;
      fail(at, 'shape', `The carry '${name}' has shape ${shapes}.`);
    }
    this.carries.set(name, { ...carry, next, isUpdated: true });
  }

  end(): void {
    const { symbols, length, reverse, slices } = this;
    const carries = [...this.carries.values()];
    const idle = carries.find(({ isUpdated }) => !isUpdated);
    if (idle) fail(idle.name.at, 'name', `The carry '${idle.name.name}' has no update.`);
    if (carries.length + this.stacks.length === 0) fail(this.at, 'syntax', 'A scan needs a carry or a stack.');
    const { stacks, finals } = scan({ length, reverse, carries, slices, outputs: this.stacks.map(({ node }) => node) });
    for (const name of [...symbols.tensors.keys()].slice(this.namesBefore)) symbols.tensors.delete(name);
    const results = [...stacks, ...finals];
    for (const [at, { name }] of [...this.stacks, ...carries].entries()) {
      results[at].label = name.name;
      symbols.declareTensor(name, results[at]);
    }
  }

  private fromOutside(assignment: Assignment, what: string): Node {
    const node = expanded(assigned(assignment, this.symbols));
    const standIns = [...this.carries.values(), ...this.slices].map(({ current }) => current);
    if (!dependingOn(standIns, [node]).has(node)) return node;
    const { name, at } = assignment.name;
    fail(at, 'name', `The ${what} of '${name}' is needed before the scan, so it cannot depend on a step.`);
  }
}
