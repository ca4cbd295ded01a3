/** The parts of a model that its outputs depend on. */
import { initializerNames, mapSubgraphs, namesRead, sortedNodes, subgraphsOf } from './graph.js';
import type { FunctionProto, GraphProto, ModelProto, NodeProto } from './schema.js';

export type Functions = (node: NodeProto) => FunctionProto | undefined;

/** Finds the model's own function that a node calls. */
export function functionsOf({ functions }: ModelProto): Functions {
  const keyOf = (name: string, { domain, overload }: NodeProto | FunctionProto) =>
    JSON.stringify([name, domain, overload]);
  const byKey = new Map(functions.map((local) => [keyOf(local.name, local), local]));
  return (node) => byKey.get(keyOf(node.opType, node));
}

/** The nodes that these values depend on, in the order in which to compute them, and the names that they read. */
export function liveNodes(nodes: readonly NodeProto[], wanted: readonly string[], file?: string) {
  const needed = new Set(wanted.filter(Boolean));
  const live = sortedNodes(nodes, file)
    .reverse()
    .filter((node) => {
      if (!node.output.some((name) => needed.has(name))) return false;
      for (const name of namesRead(node)) needed.add(name);
      return true;
    });
  return { live: live.reverse(), needed };
}

function withLiveSubgraphs(node: NodeProto, file?: string): NodeProto {
  return mapSubgraphs(node, (graph) => liveGraph(graph, file));
}

function liveGraph(graph: GraphProto, file?: string): GraphProto {
  const nodes = graph.node.map((node) => withLiveSubgraphs(node, file));
  const outputs = graph.output.map(({ name }) => name);
  const { live, needed } = liveNodes(nodes, outputs, file);
  const initialized = new Set(initializerNames(graph));
  return {
    ...graph,
    node: live,
    initializer: graph.initializer.filter(({ name }) => needed.has(name)),
    sparseInitializer: graph.sparseInitializer.filter(({ values }) => needed.has(values?.name ?? '')),
    input: graph.input.filter(({ name }) => needed.has(name) || !initialized.has(name)),
    valueInfo: graph.valueInfo.filter(({ name }) => needed.has(name)),
  };
}

/**
 * A model without the nodes, initializers, functions and training graphs that no output needs. It shares the tensors.
 */
export function liveModel(model: ModelProto, file?: string): ModelProto {
  const graph = liveGraph(model.graph, file);
  const functionFor = functionsOf(model);
  const called = new Map<FunctionProto, NodeProto[]>();
  // The list grows while it is walked.
  const bodies = [graph.node];
  for (const body of bodies) {
    for (const node of body) {
      bodies.push(...subgraphsOf(node).map((subgraph) => subgraph.node));
      const local = functionFor(node);
      if (!local || called.has(local)) continue;
      const nodes = local.node.map((own) => withLiveSubgraphs(own, file));
      const { live } = liveNodes(nodes, local.output, file);
      called.set(local, live);
      bodies.push(live);
    }
  }
  const functions = [...called].map(([local, node]) => ({ ...local, node }));
  return { ...model, graph, functions, trainingInfo: [] };
}
