/** The page that measures the visitor's GPU. Nothing runs until the button is pressed, and nothing is sent anywhere. */
import type { Measurement, WorkerReport, Workload } from '../protocol.js';
import { byId, make } from './dom.js';
import { whyNoGpu } from './gpu.js';
import { WorkerClient } from './worker-client.js';

/** Those of bench/workloads.json, which the build fills in. */
declare const WORKLOADS: Workload[];

const COLUMNS = ['ms on the device', 'GFLOP/s', 'ms with copies', 'error'];

const worker = new WorkerClient();
const button = byId<HTMLButtonElement>('run');
const copyButton = byId<HTMLButtonElement>('copy');
const rows = new Map(WORKLOADS.map((workload) => [workload.name, rowFor(workload)]));
/** The cells of each workload that has been measured, and what it was measured on. */
const results = new Map<string, string[]>();
let adapter = '';
let isRunning = false;

function rowFor(workload: Workload): { workload: Workload; box: HTMLInputElement; element: HTMLElement } {
  const box = Object.assign(document.createElement('input'), { type: 'checkbox', checked: true, value: workload.name });
  const label = make('label', '', box, ` ${workload.name}`);
  label.title = `${workload.expr}  ${workload.shapes.map((shape) => shape.join('x')).join(' ')}`;
  return { workload, box, element: make('tr', '', make('td', '', label)) };
}

const rounded = (value: number): string => String(Number(value.toPrecision(3)));

function cellsOf({ flops }: Workload, { onDeviceMs, withCopiesMs, error, isRight }: Measurement): string[] {
  const verdict = `${isRight ? '' : 'WRONG: '}${error.toExponential(1)}`;
  return [rounded(onDeviceMs), rounded(flops / onDeviceMs / 1e6), rounded(withCopiesMs), verdict];
}

function showRow(name: string, cells: readonly string[], isBad = false): void {
  const { element } = rows.get(name) as ReturnType<typeof rowFor>;
  element.className = isBad ? 'bad' : '';
  element.replaceChildren(element.firstChild as Node, ...COLUMNS.map((_, at) => make('td', '', cells[at] ?? '')));
}

function markdown(): string {
  const line = (cells: readonly string[]): string =>
    `| ${cells.map((cell) => cell.replace(/[|\s]+/g, ' ')).join(' | ')} |`;
  const table = [
    ['Workload', ...COLUMNS],
    ['---', ...COLUMNS.map(() => '--:')],
    ...[...results].map(([name, cells]) => [name, ...cells]),
  ];
  return [`Adapter: ${adapter}`, `Browser: ${navigator.userAgent}`, '', ...table.map(line), ''].join('\n');
}

function record(name: string, cells: string[], isBad: boolean): void {
  results.set(name, cells);
  showRow(name, cells, isBad);
  byId('markdown').textContent = markdown();
  copyButton.disabled = false;
}

function finish(message: string): void {
  worker.stop();
  isRunning = false;
  button.textContent = 'Run';
  byId('progress').textContent = message;
}

function showReport(report: WorkerReport, chosen: readonly Workload[]): void {
  if (report.kind === 'adapter') adapter = report.description;
  if (report.kind === 'unmeasured') record(report.name, ['', '', '', `FAILED: ${report.message}`], true);
  if (report.kind === 'measured') {
    const { workload } = rows.get(report.name) as ReturnType<typeof rowFor>;
    record(report.name, cellsOf(workload, report.measurement), !report.measurement.isRight);
  }
  const next = chosen[results.size];
  if (report.kind === 'failed') finish(`Could not finish. ${report.message}`);
  else if (report.kind === 'done') finish(`Done, on ${adapter}.`);
  else if (next) byId('progress').textContent = `Running ${next.name}, ${results.size + 1} of ${chosen.length}…`;
}

function start(): void {
  const workloads = [...rows.values()].filter(({ box }) => box.checked).map(({ workload }) => workload);
  if (workloads.length === 0) {
    finish('Choose at least one workload.');
    return;
  }
  results.clear();
  for (const name of rows.keys()) showRow(name, []);
  byId('markdown').textContent = '';
  byId('progress').textContent = 'Starting…';
  copyButton.disabled = true;
  button.textContent = 'Stop';
  isRunning = true;
  const arithmetic = byId<HTMLInputElement>('half').checked ? 'f16' : 'f32';
  worker.start({ kind: 'benchmark', workloads, arithmetic }, (report) => showReport(report, workloads));
}

async function copy(): Promise<void> {
  try {
    await navigator.clipboard.writeText(markdown());
    byId('progress').textContent = 'Copied.';
  } catch {
    getSelection()?.selectAllChildren(byId('markdown'));
    byId('progress').textContent = 'The browser would not copy. The table is selected below.';
  }
}

byId('columns').append(...['Workload', ...COLUMNS].map((title) => make('th', '', title)));
byId('workloads').append(...[...rows.values()].map(({ element }) => element));
for (const name of rows.keys()) showRow(name, []);
button.onclick = () => (isRunning ? finish('Stopped.') : start());
copyButton.onclick = copy;
const obstacle = await whyNoGpu();
byId('progress').textContent = obstacle ? `WebGPU is not available here. ${obstacle}` : 'Ready.';
button.disabled = obstacle !== undefined;
