import { Command } from 'commander';
import { explain, formatExplanation } from '../codegen/explain.js';
import { planWasm } from '../codegen/wasm/generate.js';
import type { Objective } from '../plan/network.js';
import { findOrder } from '../plan/search.js';
import { hostEngine } from '../runtime/wasm/features.js';
import { examples, objectiveOption } from './options.js';
import { readProgramOrExpression } from './program.js';

export const explainCommand = new Command('explain')
  .description('show the order, the cost, the peak memory and the fused kernels')
  .argument('<spec>', 'a .tn file, or an einsum expression')
  .argument('[shapes...]', "the shapes of an expression's operands, such as 8x64")
  .addOption(objectiveOption())
  .option('--json', 'print JSON, for scripts')
  .addHelpText('after', examples('explain layer.tn', 'explain "ij,jk,kl->il" 8x64 64x64 64x8'))
  .action((source: string, shapes: string[], { objective, json }: { objective: Objective; json?: boolean }) => {
    const program = readProgramOrExpression(source, shapes);
    const explanation = explain(planWasm(program, hostEngine(), (network) => findOrder(network, { objective })));
    console.log(json ? JSON.stringify(explanation, null, 2) : formatExplanation(explanation));
  });
