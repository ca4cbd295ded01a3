/** Everything that follows from the text alone, the quickest first. Nothing here makes a tensor. */
import { gzipSync } from 'fflate';
import { EinloomError } from '../../src/base/errors.js';
import { explainCpu } from '../../src/codegen/cpu/explain.js';
import { reportOrder } from '../../src/codegen/explain/order-report.js';
import { hoisting } from '../../src/codegen/order/hoist.js';
import type { OrderedContraction } from '../../src/codegen/order/order.js';
import type { Flavour } from '../../src/codegen/standalone/declarations.js';
import { standaloneFiles } from '../../src/codegen/standalone/module.js';
import { explainWgsl } from '../../src/codegen/wgsl/explain.js';
import { drawDiagram } from '../../src/diagram/draw.js';
import { withNames } from '../../src/ir/naming.js';
import { childrenOf, isView } from '../../src/ir/node.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { type Program, postOrder } from '../../src/ir/program.js';
import { buildModule, planModule } from '../../src/runtime/standalone/build.js';
import type { BuiltModule, OrderTree, PlanSummary, Send, Settings } from '../protocol.js';
import { readSource } from './source.js';

/** The scripts in dist/hosts, which the build fills in. */
declare const HOSTS: Record<Flavour, string>;

function treesOf(contractions: readonly OrderedContraction[]): OrderTree[] {
  const sums = contractions.filter(({ node }) => !isView(node));
  const products = sums.filter(({ node }) => node.operands.filter(({ axes }) => axes.length > 0).length > 1);
  const { known } = hoisting(
    postOrder(
      sums.flatMap(({ node }) => childrenOf(node)),
      childrenOf,
    ),
  );
  return (products.length > 0 ? products : sums).map((contraction) => {
    const report = reportOrder(contraction);
    const isBound = childrenOf(contraction.node).map((node) => known.has(node));
    for (const { operands } of report.steps) isBound.push(operands.every((at) => isBound[at]));
    return { ...report, isBound };
  });
}

function planOf(program: Program, settings: Settings): PlanSummary {
  const plan = planModule(withNames(program), settings);
  const { kernels, multiplyAdds, peakBytes } = 'launches' in plan ? explainWgsl(plan) : explainCpu(plan);
  return { trees: treesOf(plan.schedule.contractions), kernels, multiplyAdds, peakBytes };
}

function moduleOf(spec: string, settings: Settings): BuiltModule {
  const kernel = buildModule(parseSpec(spec), settings, (flavour) => HOSTS[flavour]);
  const files = standaloneFiles({ ...kernel, name: settings.name });
  const [script, declarations, code] = [...files].map(([name, bytes]) => ({
    name,
    bytes: bytes.slice(),
    gzipped: gzipSync(bytes).length,
  }));
  return { spec, script, declarations, code };
}

/** A spec may suit WebAssembly and not WebGPU, which is then no mistake. */
function wgslOf(module: BuiltModule, settings: Settings): string {
  try {
    const { code } = settings.target === 'wgsl' ? module : moduleOf(module.spec, { ...settings, target: 'wgsl' });
    return new TextDecoder().decode(code.bytes);
  } catch (error) {
    if (!(error instanceof EinloomError)) throw error;
    return `There is no WGSL for this spec.\n${error.message}`.replace(/^/gm, '// ');
  }
}

export function analyse(settings: Settings, width: number, send: Send): void {
  const { program, spec } = readSource(settings.text);
  send({ kind: 'diagram', svg: drawDiagram(program, width) });
  send({ kind: 'plan', plan: planOf(program, settings) });
  const module = moduleOf(spec, settings);
  send({ kind: 'module', module });
  send({ kind: 'wgsl', code: wgslOf(module, settings) });
}
