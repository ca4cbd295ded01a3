/** The nodes that take the place of a Conv, a Gemm, a MatMul or a Gather whose weight is applied in stages. */
import type { Labels } from '../../../decompose/diagram.js';
import { floatOf, intOf, intsOf, stringOf } from '../../nodes.js';
import { type Builder, type GraphValue, ROWS } from './builder.js';
import { groupsOf, isPlain, type ProductStage, sizeOf, windowOf } from './stages.js';
import { isLookup, type WeightUse } from './weights.js';

export interface Application {
  readonly builder: Builder;
  readonly use: WeightUse;
  readonly stages: readonly ProductStage[];
  readonly opset: number;
  /** The product of a stage's factors, in the type of the activations, repeated along its first axis. */
  weightOf(stage: ProductStage, axes: readonly Labels[], repeats?: number): string;
}

/** Each stage strides, pads and dilates along the axes of its own window. Nothing is added before the last. */
function convolve({ builder, use, stages, weightOf }: Application): void {
  const { node } = use;
  const window = windowOf(builder.network.diagram, use);
  stages.reduce((x, stage, at) => {
    const isLast = at === stages.length - 1;
    const owns = (axis: number): boolean => stage.window.includes(axis % window.length);
    const own = (name: string, neutral: number): number[] | undefined => {
      const values = intsOf(node, name)?.map((value, axis) => (owns(axis) ? value : neutral));
      return values?.some((value) => value !== neutral) ? values : undefined;
    };
    const axes = [
      [...stage.shared, ...stage.made],
      stage.summed,
      ...window.map((labels, axis) => (owns(axis) ? labels : [])),
    ];
    const group = groupsOf(use) * sizeOf(builder.network, stage.shared);
    const padding = stringOf(node, 'auto_pad');
    const weight = weightOf(stage, axes, isLast ? 1 : groupsOf(use));
    return builder.node('Conv', [x, weight, ...(isLast ? node.input.slice(2) : [])], {
      auto_pad: padding?.startsWith('SAME') && stage.window.length > 0 ? padding : undefined,
      dilations: own('dilations', 1),
      group: group > 1 ? group : undefined,
      pads: own('pads', 0),
      strides: own('strides', 1),
    });
  }, node.input[0]);
}

/** The last product, which for a Gemm also scales and adds. */
function lastProduct({ builder, use: { node } }: Application, operands: readonly string[]): void {
  if (node.opType !== 'Gemm') builder.node('MatMul', operands);
  else {
    const [alpha, beta] = ['alpha', 'beta'].map((name) => floatOf(node, name) ?? 1);
    const given = (float: number) => (float === 1 ? undefined : { float });
    builder.node('Gemm', [...operands, ...node.input.slice(2)], { alpha: given(alpha), beta: given(beta) });
  }
}

/** For stages that are plain matrix products, which take activations of any rank as they are, on either side. */
function multiplyPlainly(application: Application, x: string): void {
  const { builder, use, stages, weightOf } = application;
  const operands = (value: string, stage: ProductStage): string[] =>
    use.slot === 1
      ? [value, weightOf(stage, [stage.summed, stage.made])]
      : [weightOf(stage, [stage.made, stage.summed]), value];
  const inner = stages.slice(0, -1).reduce((value, stage) => builder.node('MatMul', operands(value, stage)), x);
  lastProduct(application, operands(inner, stages[stages.length - 1]));
}

/** Looks up rows of the first stage's factor, and multiplies them by the others. */
function lookUp({ builder, use, stages, weightOf }: Application): void {
  const [table, ...rest] = stages.map((stage) => weightOf(stage, [stage.summed, stage.made]));
  rest.reduce((x, weight) => builder.node('MatMul', [x, weight]), builder.node('Gather', [table, use.node.input[1]]));
}

function scaleAndAdd({ builder, use: { node, type } }: Application, product: string): void {
  const scaled = (value: string, name: string): string => {
    const factor = floatOf(node, name) ?? 1;
    if (factor === 1) return value;
    return builder.node('Mul', [value, builder.scalar(factor, type)]);
  };
  const result = scaled(product, 'alpha');
  if (node.input[2]) builder.node('Add', [result, scaled(node.input[2], 'beta')]);
}

/** The shape of `x` with another last size, for any rank. */
function resultShape({ builder, opset }: Application, x: string, size: number): string {
  const leading = builder.leading(builder.node('Shape', [x]), -1, opset);
  return builder.node('Concat', [leading, builder.integers([size])], { axis: 0 });
}

/** For stages that leave some of the features alone, which therefore join the rows. */
function multiplyRegrouped(application: Application, x: string): void {
  const { builder, use, stages, weightOf } = application;
  const [inputs, outputs] = [use.inputAxis, use.outputAxis].map((axis) => builder.network.diagram.output[axis]);
  const isGemm = use.node.opType === 'Gemm';
  // An axis with no labels stands for the unknown rank of a MatMul's input, which forces the first reshape.
  let state: GraphValue = { name: x, axes: [[ROWS], inputs, ...(isGemm ? [] : [[]])] };
  for (const [at, stage] of stages.entries()) {
    const { shared, passed, summed, made } = stage;
    const [rows, batch] = shared.length > 0 ? [[[ROWS], shared, passed], [shared]] : [[[ROWS, ...passed]], []];
    const operands = [builder.arrange(state, [...rows, summed]), weightOf(stage, [...batch, summed, made])];
    if (isGemm && at === stages.length - 1 && isPlain(stage)) {
      lastProduct(application, operands);
      return;
    }
    state = { name: builder.node('MatMul', operands), axes: [...rows, made] };
  }
  if (isGemm) scaleAndAdd(application, builder.arrange(state, [[ROWS], outputs]));
  else {
    const { name } = builder.reorder(state, [ROWS, ...outputs]);
    builder.node('Reshape', [name, resultShape(application, x, sizeOf(builder.network, outputs))]);
  }
}

/** Writes the nodes for one use of a weight. The last of them gives the result. */
export function applyStages(application: Application): void {
  const { builder, use, stages } = application;
  const { node, slot } = use;
  if (node.opType === 'Conv') convolve(application);
  else if (isLookup(use)) lookUp(application);
  else {
    const isTransposed = node.opType === 'Gemm' && intOf(node, slot === 1 ? 'transA' : 'transB');
    const x = isTransposed ? builder.node('Transpose', [node.input[1 - slot]]) : node.input[1 - slot];
    (stages.every(isPlain) ? multiplyPlainly : multiplyRegrouped)(application, x);
  }
}
