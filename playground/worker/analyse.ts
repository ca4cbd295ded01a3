/** Everything that follows from the text alone, the quickest first. */
import { gzipSync } from 'fflate';
import { EinloomError } from '../../src/base/errors.js';
import { writeLibrary } from '../../src/codegen/c/library.js';
import { explainCpu } from '../../src/codegen/cpu/explain.js';
import { WASM_PORTABLE } from '../../src/codegen/cpu/machine.js';
import { type CpuPlan, planCpu } from '../../src/codegen/cpu/plan.js';
import { reportOrder } from '../../src/codegen/explain/order-report.js';
import { hoisting } from '../../src/codegen/order/hoist.js';
import type { OrderedContraction, Planner } from '../../src/codegen/order/order.js';
import type { Flavour } from '../../src/codegen/standalone/declarations.js';
import { standaloneFiles } from '../../src/codegen/standalone/module.js';
import { explainWgsl } from '../../src/codegen/wgsl/explain.js';
import type { WgslPlan } from '../../src/codegen/wgsl/plan.js';
import { drawDiagram } from '../../src/diagram/draw.js';
import { withNames } from '../../src/ir/naming.js';
import { childrenOf, isView } from '../../src/ir/node.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { type Program, postOrder } from '../../src/ir/program.js';
import { findOrder } from '../../src/plan/search.js';
import { buildModule, planModule } from '../../src/runtime/standalone/build.js';
import type { BuiltModule, OrderTree, PlanSummary, Send, Settings, WorkerReport } from '../protocol.js';
import { leftToRight } from './naive.js';
import { valuesFrom } from './run.js';
import { readSource } from './source.js';

/** The scripts in dist/hosts, which the build fills in. */
declare const HOSTS: Record<Flavour, string>;

/** The largest spec that is run as it is typed: a small part of a second. */
const MAX_PREVIEW = { multiplyAdds: 2e8, bytes: 2 ** 25 };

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

function summaryOf(plan: CpuPlan | WgslPlan): PlanSummary {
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

/** A spec may suit one target and not another, which is then no mistake. */
function unlessRefused<Made>(make: () => Made, otherwise: (reason: string) => Made): Made {
  try {
    return make();
  } catch (error) {
    if (!(error instanceof EinloomError)) throw error;
    return otherwise(error.message);
  }
}

const excuse = (language: string, reason: string): string =>
  `There is no ${language} for this spec.\n${reason}`.replace(/^/gm, '// ');

const textOf = (bytes: Uint8Array): string => new TextDecoder().decode(bytes);

function wgslOf(module: BuiltModule, settings: Settings): string {
  return unlessRefused(
    () =>
      textOf((settings.target === 'wgsl' ? module : moduleOf(module.spec, { ...settings, target: 'wgsl' })).code.bytes),
    (reason) => excuse('WGSL', reason),
  );
}

function cOf(spec: string, { name, machine, objective }: Settings): { code: string; header?: string } {
  const planner: Planner = (network) => findOrder(network, { objective });
  return unlessRefused<ReturnType<typeof cOf>>(
    () => {
      const { header, source } = writeLibrary(parseSpec(spec), { name, machine, planner });
      return { code: source.map(textOf).join(''), header: textOf(header) };
    },
    (reason) => ({ code: excuse('C', reason) }),
  );
}

/** The same compiler with another order, so that both costs are counted in the same way. */
function naivePlanOf(program: Program): PlanSummary | undefined {
  return unlessRefused(
    () => summaryOf(planCpu(withNames(program), WASM_PORTABLE, leftToRight)),
    () => undefined,
  );
}

/** A small spec is run unasked, and on WebAssembly, which can always be stopped. */
async function preview(spec: string, plan: PlanSummary, settings: Settings): Promise<WorkerReport> {
  if (plan.multiplyAdds > MAX_PREVIEW.multiplyAdds || plan.peakBytes > MAX_PREVIEW.bytes)
    return { kind: 'no-values', reason: 'This spec is large, so it waits for you to press Run.' };
  try {
    return { kind: 'values', values: await valuesFrom(spec, settings) };
  } catch (error) {
    return { kind: 'no-values', reason: `It could not run. ${(error as Error).message}` };
  }
}

export async function analyse(settings: Settings, width: number, send: Send): Promise<void> {
  const { program, spec } = readSource(settings.text);
  send({ kind: 'diagram', svg: drawDiagram(program, width) });
  const plan = summaryOf(planModule(withNames(program), settings));
  send({ kind: 'plan', plan });
  send({ kind: 'naive', plan: naivePlanOf(program) });
  const module = moduleOf(spec, settings);
  send({ kind: 'module', module });
  send(await preview(spec, plan, settings));
  send({ kind: 'wgsl', code: wgslOf(module, settings) });
  send({ kind: 'c', ...cOf(spec, settings) });
}
