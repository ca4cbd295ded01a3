/**
 * Prepares a program for writing: each contraction gets the order of pairs with the fewest multiply-adds, as a model's
 * `count` has it. No work on params is done ahead, so factors stay factors.
 *
 * The passes must not take an idiom apart. So it is cut out: its arguments become outputs, and its result an input.
 */

import { optimize } from '../../codegen/order/optimize.js';
import { input, withChildren } from '../../ir/build.js';
import { childrenOf, type InputNode, type Named, type Node } from '../../ir/node.js';
import { type Program, postOrder, rootsOf } from '../../ir/program.js';
import { findOrder } from '../../plan/search.js';
import { idiomFinder } from './idioms.js';
import type { Call, Idiom, Operator } from './operators.js';

export interface OperatorCall {
  readonly operator: Operator;
  readonly args: readonly Node[];
}

export interface OrderedProgram {
  readonly outputs: readonly Named[];
  /** By the name of the input that stands for its result. */
  readonly calls: ReadonlyMap<string, OperatorCall>;
}

function withIdiomsCut(program: Program): OrderedProgram & { inputs: InputNode[] } {
  const find = idiomFinder();
  const idioms = new Map<Node, Idiom | undefined>();
  const nodes = postOrder(rootsOf(program), (node) => {
    idioms.set(node, find(node));
    return idioms.get(node)?.args ?? childrenOf(node);
  });
  const inputs = program.inputs.map(({ name, shape, dtype }) => input(name, shape, dtype));
  const replaced = new Map<Node, Node>(program.inputs.map((node, at) => [node, inputs[at]]));
  const current = (node: Node): Node => replaced.get(node) as Node;
  const calls = new Map<string, OperatorCall>();
  const call: Call = (operator, args, shape) => {
    const result = input(`nn:operator${calls.size}`, shape);
    calls.set(result.name, { operator, args });
    inputs.push(result);
    return result;
  };
  for (const node of nodes.filter((each) => !replaced.has(each))) {
    const idiom = idioms.get(node);
    replaced.set(node, idiom ? idiom.build(call, ...idiom.args.map(current)) : withChildren(node, current));
  }
  return { inputs, outputs: program.outputs.map(({ name, node }) => ({ name, node: current(node) })), calls };
}

export function ordered(source: Program): OrderedProgram {
  const { inputs, outputs, calls } = withIdiomsCut(source);
  const args = [...calls.values()].flatMap((call) => call.args.map((node) => ({ name: '', node })));
  const { program } = optimize({ inputs, outputs: [...outputs, ...args], updates: [] }, (network) =>
    findOrder(network, { objective: 'flops' }),
  );
  const rest = rootsOf(program).slice(outputs.length);
  return {
    outputs: program.outputs.slice(0, outputs.length),
    calls: new Map([...calls].map(([name, call]) => [name, { ...call, args: rest.splice(0, call.args.length) }])),
  };
}
