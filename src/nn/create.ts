/** Makes models: from a function, or from another model with some of its weights replaced. */

import { EinloomError } from '../base/errors.js';
import { checkCount, checkOptions, checkRecord } from '../base/options.js';
import { progressReporter } from '../base/progress.js';
import { expanded } from '../ir/build.js';
import { childrenOf, type InputNode, type Node } from '../ir/node.js';
import { type Named, nodesOf, type Program, postOrder, rootsOf } from '../ir/program.js';
import { formatShape, sameShape } from '../ir/size.js';
import type { Value } from '../runtime/trace/lift.js';
import { declareAll, type InputType, resultsOf } from '../runtime/trace/trace.js';
import { Traced } from '../runtime/trace/traced.js';
import { givenInputs, nodeAt, nodesAt, type Replacer, replaceNodes } from './graph.js';
import type { Layer } from './layer.js';
import { checkIsModel, layerNamed, Model } from './model.js';
import { Net } from './net.js';
import { isOverlaid, overlay } from './overlay.js';
import { Registry, STEP, TRAINING } from './scope.js';
import { adaptersOf, type ProjectOptions, type Structure } from './structure.js';
import { applyWeight, checkStructure, createWeight } from './weight.js';

export const named = (nodes: ReadonlyMap<string, Node>): Named[] => [...nodes].map(([name, node]) => ({ name, node }));

/**
 * The model with these outputs and updates, and all that the registry gathered but the parameters that nothing uses.
 */
export function assemble(
  registry: Registry,
  inputs: readonly InputNode[],
  ends: { outputs: readonly Named[]; updates: readonly Named[] },
  outputs: readonly string[],
): Model {
  const used = new Set(nodesOf({ inputs: [], ...ends }));
  const declared = [...registry.declared.values()].filter(({ node }) => used.has(node));
  const all = [...inputs, registry.training, registry.step, ...declared.map(({ node }) => node)];
  for (const list of [all, ends.outputs]) {
    const names = new Set<string>();
    for (const { name } of list) {
      if (names.has(name)) throw new EinloomError('name', `The model has two things named '${name}'.`);
      names.add(name);
    }
  }
  return new Model({
    program: { ...ends, inputs: all },
    outputs,
    parameters: Object.fromEntries(declared.map(({ node, value }) => [node.name, value])),
    frozen: declared.flatMap(({ node, isFrozen }) => (isFrozen ? node.name : [])),
    layers: [...registry.layers.values()],
    source: registry.source,
  });
}

/**
 * Builds a model, with random first values for its parameters.
 *
 * @param fn Is called once, with a traced value for each input and a `Net` for the layers. It gives the outputs by
 *   name.
 * @param options The shape of each of the `inputs`, and the `seed` of the first values. Make the batch an open `dim`,
 *   so that the model takes any batch size.
 * @example
 * const model = createModel(
 *   ({ x }, net) => ({ logits: net.dense('classes', relu(net.dense('hidden', x, { outputs: 32 })), { outputs: 2 }) }),
 *   { inputs: { x: [dim('n', 64), 8] } },
 * );
 * model.count().parameters; // => 354
 */
export function createModel<Input extends string, Output extends string>(
  fn: (inputs: Record<NoInfer<Input>, Traced>, net: Net) => Record<Output, Value>,
  options: { inputs: Record<Input, InputType>; seed?: number },
): Model<Input, Output> {
  checkOptions(options, ['inputs', 'seed'], 'createModel');
  checkCount(options.seed, 0, 'seed');
  const inputs = declareAll(options);
  const registry = new Registry(options.seed ?? 0);
  const traced = Object.fromEntries(inputs.map((node) => [node.name, new Traced(node)])) as Record<Input, Traced>;
  const results = resultsOf(fn(traced, new Net(registry)));
  const ends = { outputs: [...results, ...named(registry.activations)], updates: named(registry.updates) };
  return assemble(
    registry,
    inputs,
    ends,
    results.map(({ name }) => name),
  ) as Model<Input, Output>;
}

/** All that a model still needs once some layers have other weights. A tied weight may be read outside any layer. */
function neededWithout({ contents: { program } }: Model, replaced: readonly Layer[]): Set<Node> {
  const cut = new Set(replaced.flatMap((layer) => replacedNodes(program, layer)));
  const kept = (nodes: readonly Node[]): Node[] => nodes.filter((node) => !cut.has(node));
  return new Set(postOrder(kept(rootsOf(program)), (node) => kept(childrenOf(node))));
}

function replacedNodes(program: Program, layer: Layer): Node[] {
  return [nodeAt(program, layer, 'weight'), ...nodesAt(program, layer, 'product')];
}

/** A registry that holds all of a model but the weights of some layers. */
export function registryOf(model: Model, replaced: readonly Layer[], seed: number): Registry {
  const { inputs } = model.contents.program;
  const registry = new Registry(seed, ...[TRAINING, STEP].map((name) => inputs.find((node) => node.name === name)));
  const needed = neededWithout(model, replaced);
  const own = new Set(replaced.flatMap((layer) => layer.parameters));
  for (const node of inputs) {
    const { name, role } = node;
    if (role !== 'input' && (needed.has(node) || !own.has(name)))
      registry.declared.set(name, { node, value: model.parameters[name], isFrozen: model.frozen.includes(name) });
  }
  for (const layer of model.contents.layers) registry.layers.set(layer.name, layer);
  registry.source = model.contents.source;
  return registry;
}

/** Each structure's projection of the present weight of its layer. */
export async function projectLayers(
  model: Model,
  structures: Readonly<Record<string, Structure>>,
  options: ProjectOptions,
): Promise<Record<string, Structure>> {
  const layers = Object.keys(structures).map((name) => layerNamed(model, name));
  for (const layer of layers) checkProjection(structures[layer.name], layer);
  const projections = new Map<string, Structure>();
  const report = progressReporter(layers.length, options);
  const { seed = 0, signal } = options;
  await report(0);
  for (const layer of layers) {
    const structure = structures[layer.name] as Required<Structure>;
    projections.set(layer.name, await structure.project(model.weight(layer.name), layer, { seed, signal }));
    await report(projections.size);
  }
  return Object.fromEntries(projections);
}

function checkProjection(structure: Structure, layer: Layer): void {
  checkStructure(structure, layer.name);
  if (!structure.project) {
    const advice = 'Pass { project: false } to start it afresh.';
    throw new EinloomError('argument', `${structure.name} cannot start from the weight of '${layer.name}'. ${advice}`);
  }
  structure.check?.(layer);
}

function sameShaped(node: Node, old: Node, layer: Layer): Node {
  if (sameShape(node.shape, old.shape)) return node;
  throw new EinloomError(
    'shape',
    `'${layer.name}' must give shape ${formatShape(old.shape)}, but gives ${formatShape(node.shape)}.`,
  );
}

/**
 * Replaces the weights of some layers by structured ones, such as low-rank products, and gives the new model. Biases
 * and all other parameters are kept. An adapter leaves a compressed weight as it is, and freezes it.
 *
 * @param model It is not changed.
 * @param structures The new structure of each layer, by the layer's name. Each starts as near to the present weight as
 *   it can, which is called its projection.
 * @param options With `project: false` each starts from its own first values instead.
 * @example
 * const inputs = { x: [1, 64] };
 * const model = createModel(({ x }, net) => ({ y: net.dense('fc', x, { outputs: 64 }) }), { inputs });
 * const small = await restructure(model, { fc: lowRankWeight({ rank: 4 }) });
 * [model.count().parameters, small.count().parameters]; // => [4160, 576]
 */
export async function restructure<Input extends string, Output extends string>(
  model: Model<Input, Output>,
  structures: Readonly<Record<string, Structure>>,
  options: ProjectOptions & { project?: boolean } = {},
): Promise<Model<Input, Output>> {
  checkOptions(options, ['project', 'seed', 'onProgress', 'signal'], 'restructure');
  checkIsModel('restructure', model);
  checkRecord(structures, 'structures', '{ layer: denseWeight() }');
  const { project = true, seed = 0, signal } = options;
  const { program } = model.contents;
  const all = Object.keys(structures).map((name) => layerNamed(model, name));
  const overlaid = all.filter((layer) => project && isOverlaid(model, layer, structures[layer.name]));
  const layers = all.filter((layer) => !overlaid.includes(layer));
  const replaced = Object.fromEntries(layers.map(({ name }) => [name, structures[name]]));
  const starts = project ? await projectLayers(model, replaced, options) : structures;
  const registry = registryOf(model, layers, seed);
  const report = progressReporter(layers.length, project ? { signal } : options);
  const replacements = new Map<Node, Replacer>();
  await report(0);
  for (const [done, layer] of layers.entries()) {
    const { name, parameters: _, ...info } = layer;
    const structure = starts[name];
    const weight = createWeight(structure, new Net(registry, name), layer);
    replacements.set(nodeAt(program, layer, 'weight'), () => expanded(weight.whole.node));
    for (let use = 1; use <= layer.uses; use++) {
      const x = nodeAt(program, layer, 'input', use);
      const product = nodeAt(program, layer, 'product', use);
      replacements.set(product, (current) =>
        sameShaped(applyWeight(weight, layer, new Traced(current(x))).node, product, layer),
      );
    }
    const adapters = adaptersOf(structure, seed);
    registry.layers.set(name, {
      ...info,
      name,
      structure: structure.name,
      hasAlgorithm: weight.hasAlgorithm,
      adapters,
    });
    await report(done + 1);
  }
  for (const layer of overlaid) {
    for (const entry of overlay(model, layer, structures[layer.name], registry)) replacements.set(...entry);
    await report(0);
  }
  return assemble(registry, givenInputs(program), replaceNodes(program, replacements), model.outputs) as Model<
    Input,
    Output
  >;
}
