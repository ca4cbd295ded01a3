/** The Run button, and what it finds. Nothing large runs unless it is pressed, since a link may bring any spec. */
import { formatCount } from '../../src/base/units.js';
import type { BuiltModule, PlanSummary, Settings, WorkerReport } from '../protocol.js';
import { byId, make } from './dom.js';
import { whyNoGpu } from './gpu.js';
import { showValues } from './values.js';
import { WorkerClient } from './worker-client.js';

export interface Runnable {
  readonly settings: Settings;
  readonly plan: PlanSummary;
  readonly module: BuiltModule;
}

type ReportOf<Kind extends WorkerReport['kind']> = Extract<WorkerReport, { kind: Kind }>;

const INVITATION = 'Times the compiled code, and checks it against a plain reference in f64.';
const ANYWAY = 'You can still read the WGSL and download the module, or run on WASM.';

const worker = new WorkerClient();
const button = byId<HTMLButtonElement>('run');
let current: Runnable | undefined;
let isRunning = false;

const line = (tone: string, headline: string, detail = ''): HTMLElement =>
  make('p', `finding ${tone}`, ...(headline ? [make('b', '', headline), ' '] : []), detail);

const show = (...lines: HTMLElement[]): void => byId('findings').replaceChildren(...lines);

const rounded = (value: number): number => Number(value.toPrecision(3));

function timing({ milliseconds, runs, adapter }: ReportOf<'timed'>, { multiplyAdds }: PlanSummary): HTMLElement {
  const time = milliseconds < 1 ? `${rounded(1000 * milliseconds)} µs` : `${rounded(milliseconds)} ms`;
  const rate = multiplyAdds > 0 ? `, ${rounded((2 * multiplyAdds) / milliseconds / 1e6)} GFLOP/s` : '';
  const count = runs === 1 ? 'From one run' : `From ${formatCount(runs)} runs`;
  return line('timing', `${time} a run${rate}.`, `${count}, with copies, on ${adapter ?? 'one thread'}.`);
}

function verdict({ comparison: { problem, error }, allFinite }: ReportOf<'checked'>): HTMLElement {
  if (problem) return line('bad', 'Differs from the reference.', problem);
  const caveat = allFinite ? '' : ' Some values are not finite, in both.';
  return line(
    'good',
    'Agrees with the reference.',
    `The largest relative error is ${error === 0 ? 0 : error.toExponential(1)}.${caveat}`,
  );
}

function finish(): void {
  worker.stop();
  isRunning = false;
  button.textContent = 'Run';
}

function start({ module, plan }: Runnable): void {
  isRunning = true;
  button.textContent = 'Stop';
  show(line('busy', '', 'Timing…'));
  worker.start({ kind: 'run', module, peakBytes: plan.peakBytes }, (report) => {
    const pending = byId('findings').lastElementChild as Element;
    if (report.kind === 'values') showValues(report.values);
    else if (report.kind === 'timed')
      show(timing(report, plan), line('busy', '', 'Checking against the reference, which is slow…'));
    else if (report.kind === 'checked') pending.replaceWith(verdict(report));
    else finish();
    if (report.kind === 'failed') pending.replaceWith(line('bad', 'Could not finish.', report.message));
  });
}

export function toggleRun(): void {
  if (isRunning) {
    finish();
    byId('findings')
      .querySelector('.busy')
      ?.replaceWith(line('', '', 'Stopped.'));
  } else if (current && !button.disabled) start(current);
}

/** Ends any run, and makes this the module that the button runs. Without one, the button is off. */
export async function offer(runnable?: Runnable): Promise<void> {
  finish();
  current = runnable;
  button.disabled = true;
  show(line('', '', INVITATION));
  const obstacle = runnable?.settings.target === 'wgsl' ? await whyNoGpu() : undefined;
  if (!runnable || current !== runnable) return;
  if (obstacle) show(line('warning', 'WebGPU is not available here.', `${obstacle} ${ANYWAY}`));
  else button.disabled = false;
}
