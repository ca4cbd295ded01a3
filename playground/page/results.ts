/** The right-hand side: what the compiler made of the spec. */
import { strToU8, zipSync } from 'fflate';
import { formatBytes, formatCount } from '../../src/base/units.js';
import type { BuiltModule, PlanSummary, Settings, WorkerReport } from '../protocol.js';
import { byId, make, save } from './dom.js';
import { codeViewer, setText } from './editor.js';
import { C, WGSL } from './languages.js';
import { showOrders } from './orders.js';
import { showNoValues, showValues } from './values.js';

const MAX_KERNELS = 500;
const PHASES = { bind: 'Once, when the params are bound', run: 'Each run' };

const wgsl = codeViewer(byId('wgsl'), 'WGSL', WGSL);
const c = codeViewer(byId('c-code'), 'C', C);
let planned: PlanSummary;

/** The drawing has escaped the user's text, and the page's content policy would stop a script besides. */
function showDiagram(svg: string, { name }: Settings): void {
  byId('diagram').replaceChildren(new DOMParser().parseFromString(svg, 'image/svg+xml').documentElement);
  byId('save-diagram').onclick = () => save(`${name}.svg`, svg, 'image/svg+xml');
}

function showPlan(plan: PlanSummary): void {
  const { kernels, peakBytes } = plan;
  planned = plan;
  showOrders(plan);
  byId('peak').textContent = formatBytes(peakBytes);
  byId('kernel-count').textContent = formatCount(kernels.filter(({ phase }) => phase === 'run').length);
  const lists = Object.entries(PHASES).flatMap(([phase, title]) => {
    const own = kernels.filter((kernel) => kernel.phase === phase);
    const items = own
      .slice(0, MAX_KERNELS)
      .map(({ formula, method }) => make('li', '', make('code', '', formula), make('p', 'note', method)));
    const rest = own.length > items.length ? [make('p', 'note', `And ${own.length - items.length} more.`)] : [];
    return own.length > 0 ? [make('h2', '', title), make('ol', '', ...items), ...rest] : [];
  });
  byId('kernels').replaceChildren(...lists);
}

function commandFor({ name, target, objective, relaxedSimd }: Settings): string {
  const flags = [objective === 'flops' && '--objective flops', target === 'wasm' && relaxedSimd && '--relaxed-simd'];
  return [`einloom compile ${name}.tn --target ${target}`, ...flags.filter(Boolean), '--out .'].join(' ');
}

function showModule({ spec, script, declarations, code }: BuiltModule, settings: Settings): void {
  const files = [script, code, declarations];
  const rows = files.map(({ name, bytes, gzipped }) => [name, formatBytes(bytes.length), formatBytes(gzipped)]);
  byId('size').textContent = formatBytes(script.gzipped + code.gzipped);
  byId('files').replaceChildren(...rows.map((cells) => make('tr', '', ...cells.map((cell) => make('td', '', cell)))));
  byId('command').textContent = commandFor(settings);
  byId('declarations').textContent = new TextDecoder().decode(declarations.bytes);
  byId('download').onclick = () => {
    const entries = [[`${settings.name}.tn`, strToU8(spec)], ...files.map(({ name, bytes }) => [name, bytes])];
    save(`${settings.name}.zip`, zipSync(Object.fromEntries(entries)), 'application/zip');
  };
}

/** Without a header, `code` only says why there is no C. */
function showC({ code, header }: Extract<WorkerReport, { kind: 'c' }>, { name }: Settings): void {
  setText(c, code);
  byId('download-c').hidden = header === undefined;
  byId('download-c').onclick = () => {
    const files = { [`${name}.c`]: strToU8(code), [`${name}.h`]: strToU8(header ?? '') };
    save(`${name}-c.zip`, zipSync(files), 'application/zip');
  };
}

/** Marks the parts that a kind of report fills, or all of them. A stale part is dimmed, and its buttons are off. */
export function setStale(isStale: boolean, kind?: WorkerReport['kind']): void {
  for (const part of document.querySelectorAll(kind ? `[data-from~=${kind}]` : '[data-from]'))
    part.toggleAttribute(part instanceof HTMLButtonElement ? 'disabled' : 'data-stale', isStale);
}

export function showResult(report: WorkerReport, settings: Settings): void {
  if (report.kind === 'diagram') showDiagram(report.svg, settings);
  if (report.kind === 'plan') showPlan(report.plan);
  if (report.kind === 'naive') showOrders(planned, report.plan);
  if (report.kind === 'values') showValues(report.values);
  if (report.kind === 'no-values') showNoValues(report.reason);
  if (report.kind === 'module') showModule(report.module, settings);
  if (report.kind === 'wgsl') setText(wgsl, report.code);
  if (report.kind === 'c') showC(report, settings);
  setStale(false, report.kind);
}
