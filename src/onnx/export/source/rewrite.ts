/** A copy of a model with some weights replaced. All else is shared with the original. */

import { definedNames, FREE_INITIALIZERS, graphsOf, opsetOf, readsOf } from '../../graph.js';
import { makeValueInfo } from '../../nodes.js';
import type { GraphProto, ModelProto, NodeProto, TensorProto } from '../../schema.js';
import { type OnnxType, typeOf } from '../../tensors.js';
import { FreshNames } from '../writer.js';
import type { GraphContext, Replacement } from './replacement.js';
import type { Constant } from './weights.js';

export interface Changes {
  readonly replacements: ReadonlyMap<Constant, Replacement>;
  /** Tensors that only get other values. */
  readonly tensors: ReadonlyMap<TensorProto, TensorProto>;
}

/** Gives contexts, each of which hands out the same names afresh. */
export function contextsOf(model: ModelProto): () => GraphContext {
  const described = (graph: GraphProto): string[] => graph.valueInfo.map(({ name }) => name);
  const taken = new Set(graphsOf(model).flatMap((graph) => [...definedNames(graph), ...described(graph)]));
  return () => ({ names: new FreshNames(taken), opset: opsetOf(model) });
}

/** Without the nodes that only showed a weight to nodes that now apply its factors, and the shapes that they read. */
function withoutUnread(graph: GraphProto, views: ReadonlySet<NodeProto>): GraphProto {
  const before = new Set(readsOf(graph));
  const rest = graph.node.filter((node) => !views.has(node) || before.has(node.output[0]));
  if (rest.length === graph.node.length) return graph;
  const after = new Set(readsOf({ ...graph, node: rest }));
  const isKept = ({ name }: { name: string }): boolean => after.has(name) || !before.has(name);
  const node = rest.filter(({ opType, output: [name] }) => opType !== 'Constant' || isKept({ name }));
  return withoutUnread(
    { ...graph, node, initializer: graph.initializer.filter(isKept), input: graph.input.filter(isKept) },
    views,
  );
}

class Rewriter {
  private readonly applied: ReadonlyMap<NodeProto, readonly NodeProto[]>;
  private readonly views: ReadonlySet<NodeProto>;

  constructor(
    private readonly changes: Changes,
    private readonly irVersion: number,
  ) {
    const { replacements } = changes;
    this.applied = new Map([...replacements.values()].flatMap(({ applied }) => [...applied]));
    this.views = new Set(
      [...replacements].flatMap(([{ uses, views }, { applied, isRebuilt }]) =>
        isRebuilt ? uses.flatMap(({ node, path }) => (applied.has(node) ? path : [])) : views,
      ),
    );
  }

  graph(graph: GraphProto): GraphProto {
    const own = [...this.changes.replacements].filter(([constant]) => constant.graph === graph);
    const gone = new Set(own.flatMap(([{ stored, source }]) => [stored, source]));
    const added = own.flatMap(([, { initializers }]) => initializers);
    const rest = graph.node.flatMap((old) => (gone.has(old) ? [] : (this.applied.get(old) ?? this.node(old))));
    const node = [...own.flatMap(([, { constants }]) => constants), ...rest];
    const initializer = [...graph.initializer.flatMap((old) => (gone.has(old) ? [] : this.tensor(old))), ...added];
    // An initializer that is also an input would become an input that must be given.
    const replaced = new Set(own.map(([{ name }]) => name));
    const listed = this.irVersion < FREE_INITIALIZERS ? added : [];
    const input = [
      ...graph.input.filter(({ name }) => !replaced.has(name)),
      ...listed.map(({ name, dataType, dims }) => makeValueInfo(name, typeOf(dataType) as OnnxType, dims)),
    ];
    const result = withoutUnread({ ...graph, node, initializer, input }, this.views);
    const [before, after] = [graph, result].map((version) => new Set(definedNames(version)));
    return { ...result, valueInfo: graph.valueInfo.filter(({ name }) => after.has(name) || !before.has(name)) };
  }

  private tensor(tensor: TensorProto): TensorProto {
    return this.changes.tensors.get(tensor) ?? tensor;
  }

  private node(node: NodeProto): NodeProto {
    if (!node.attribute.some(({ t, g, graphs }) => t || g || graphs.length > 0)) return node;
    const attribute = node.attribute.map((old) => ({
      ...old,
      t: old.t && this.tensor(old.t),
      g: old.g && this.graph(old.g),
      graphs: old.graphs.map((graph) => this.graph(graph)),
    }));
    return { ...node, attribute };
  }
}

export function rewritten(model: ModelProto, changes: Changes): ModelProto {
  return { ...model, graph: new Rewriter(changes, model.irVersion).graph(model.graph) };
}
