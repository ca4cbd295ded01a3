/** `einloom explain`: shows what the compiler makes of a program, without running it. */
import { Command, Option } from 'commander';
import { EinloomError } from '../base/errors.js';
import { explainCpu } from '../codegen/cpu/explain.js';
import { type MachineName, NATIVE_MACHINES } from '../codegen/cpu/machine.js';
import { planCpu } from '../codegen/cpu/plan.js';
import { formatExplanation } from '../codegen/explain/explain.js';
import { formatStage } from '../codegen/explain/inspect.js';
import type { Planner } from '../codegen/order/order.js';
import { observePasses } from '../codegen/stages.js';
import { explainWgsl, formatTraffic } from '../codegen/wgsl/explain.js';
import { DEFAULT_LIMITS } from '../codegen/wgsl/manifest.js';
import { planWgsl } from '../codegen/wgsl/plan.js';
import { drawDiagram } from '../diagram/draw.js';
import { withNames } from '../ir/naming.js';
import type { Objective } from '../plan/network.js';
import { findOrder } from '../plan/search.js';
import { hostMachine } from '../runtime/wasm/features.js';
import { writePaths } from './files.js';
import { describeMachine, machineFor } from './machine.js';
import {
  dimOption,
  examples,
  fixOption,
  machineOption,
  objectiveOption,
  plannedBatchOption,
  targetOption,
} from './options.js';
import { readProgramOrExpression, type SourceOptions } from './program.js';

interface ExplainFlags extends SourceOptions {
  readonly target: 'wasm' | 'wgsl' | 'c';
  readonly machine?: MachineName;
  readonly objective: Objective;
  readonly json?: boolean;
  readonly svg?: string;
  readonly passes?: boolean;
}

function explainSpec(source: string, shapes: string[], options: ExplainFlags): void {
  const { target, objective, json, svg } = options;
  // With its file forgotten, `--svg` would take the next word for it, which may be the spec.
  if (svg !== undefined && !/\.svg$/i.test(svg))
    throw new EinloomError('argument', `--svg needs a file whose name ends in .svg, but was given '${svg}'.`);
  const machine = machineFor(options);
  const read = readProgramOrExpression(source, shapes, options);
  const program = withNames(read.program);
  const planner: Planner = (network) => findOrder(network, { objective });
  if (options.passes) observePasses((stage) => console.log(formatStage(stage)));
  const onDevice = target === 'wgsl' ? explainWgsl(planWgsl(program, { limits: DEFAULT_LIMITS }, planner)) : undefined;
  const explanation =
    onDevice ?? explainCpu(planCpu(program, machine ? NATIVE_MACHINES[machine] : hostMachine(), planner));
  if (svg) writePaths(new Map([[svg, Buffer.from(drawDiagram(program))]]), read.paths);
  console.log(json ? JSON.stringify(explanation, null, 2) : formatExplanation(explanation));
  if (onDevice && !json) console.log(formatTraffic(onDevice.traffic));
  if (machine && !json) console.log(`Planned for ${describeMachine(machine, options)}.`);
}

export const explainCommand = new Command('explain')
  .description('show the order, the cost, the peak memory and the fused kernels')
  .argument('<spec>', 'a .tn file, a model (.onnx, or saved as .safetensors), or an einsum expression')
  .argument('[shapes...]', "the shapes of an expression's operands, such as 8x64")
  .addOption(targetOption())
  .addOption(machineOption())
  .addOption(objectiveOption())
  .addOption(dimOption())
  .addOption(fixOption())
  .addOption(plannedBatchOption())
  .option('--json', 'print JSON, for scripts')
  .addOption(new Option('--passes', 'first print the program after each pass of the compiler').conflicts('json'))
  .option('--svg <file>', 'also draw the tensor diagram')
  .addHelpText(
    'after',
    examples('explain layer.tn', 'explain layer.tn --svg layer.svg', 'explain "ij,jk,kl->il" 8x64 64x64 64x8'),
  )
  .action(explainSpec);
