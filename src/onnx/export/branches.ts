/**
 * Turns a choice by one truth value back into an If, so that a run computes only the branch that it takes. The IR has
 * no jumps, and so an imported model that has a network for each sample rate would run them all.
 */

import { sortedNodes } from '../graph.js';
import { liveNodes } from '../live.js';
import { makeNode, makeValueInfo } from '../nodes.js';
import { GRAPH, type GraphProto, type NodeProto } from '../schema.js';
import type { OnnxType } from '../tensors.js';
import { create } from '../wire.js';

/** A branch is worth skipping if it has one of these. */
const COSTLY = ['Conv', 'ConvTranspose', 'MatMul', 'Scan'];

/** The type of each result of a Where whose condition is one value, and whose branches have one shape. */
type Choices = ReadonlyMap<string, OnnxType>;

/** The nodes with an If for those of `choices` that no other of them follows from, which all have one condition. */
function withIf(
  nodes: readonly NodeProto[],
  outputs: readonly string[],
  all: readonly NodeProto[],
  types: Choices,
  fresh: () => string,
) {
  const ancestors = (names: readonly string[]): Set<NodeProto> => new Set(liveNodes(nodes, names).live);
  const earlier = ancestors(all.flatMap(({ input }) => input));
  const choices = all.filter((node) => !earlier.has(node));
  const condition = choices[0].input[0];
  const results = choices.map(({ output }) => output[0]);
  const rest = nodes.filter((node) => !choices.includes(node));
  const always = new Set(liveNodes([...rest, makeNode('If', [condition], results)], outputs).live);
  const values = [1, 2].map((side) => choices.map(({ input }) => input[side]));
  const needed = values.map(ancestors);
  const own = needed.map((set, side) => [...set].filter((node) => !always.has(node) && !needed[1 - side].has(node)));
  if (!own.flat().some(({ opType }) => COSTLY.includes(opType))) return nodes;
  const [then_branch, else_branch] = own.map((body, side) => {
    const copies = values[side].map((name) => makeNode('Identity', [name], [fresh()]));
    const output = copies.map((copy, at) => makeValueInfo(copy.output[0], types.get(results[at]) as OnnxType));
    return create(GRAPH, { name: 'branch', node: [...body, ...copies], output });
  });
  const moved = new Set(own.flat());
  const branching = makeNode('If', [condition], results, { then_branch, else_branch });
  return sortedNodes([...rest.filter((node) => !moved.has(node)), branching]);
}

/** The graph with an If wherever that saves work. `fresh` gives new names. */
export function withBranches(graph: GraphProto, types: Choices, fresh: () => string): GraphProto {
  const outputs = graph.output.map(({ name }) => name);
  const isChoice = ({ opType, output }: NodeProto): boolean => opType === 'Where' && types.has(output[0]);
  let nodes: readonly NodeProto[] = graph.node;
  // The last comes first, so that an inner choice lies in a branch of the outer one.
  for (const condition of new Set(
    graph.node
      .filter(isChoice)
      .map(({ input }) => input[0])
      .reverse(),
  )) {
    const choices = nodes.filter((node) => isChoice(node) && node.input[0] === condition);
    if (choices.length > 0) nodes = withIf(nodes, outputs, choices, types, fresh);
  }
  return { ...graph, node: [...nodes] };
}
