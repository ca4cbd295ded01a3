/** Ties the controls to the address and to the compiler. */
import type { PlanSummary, Settings, WorkerReport } from '../protocol.js';
import { fileName, hashOf, settingsIn } from './address.js';
import { byId, choice, make } from './dom.js';
import { goTo, markMistake, setText, specEditor } from './editor.js';
import { EXAMPLES } from './examples.js';
import { setStale, showResult } from './results.js';
import { offer, toggleRun } from './runner.js';
import { WorkerClient } from './worker-client.js';

const TYPING_PAUSE_MS = 250;
/** How long a button shows what it has done. */
const NOTICE_MS = 2000;
/** The pixels of the results' width that a diagram cannot use. */
const PADDING = 64;

const compiler = new WorkerClient();
const editor = specEditor(byId('editor'), () => compileAfter(TYPING_PAUSE_MS), toggleRun);
const examples = byId<HTMLSelectElement>('examples');
const name = byId<HTMLInputElement>('name');
const relaxed = byId<HTMLInputElement>('relaxed');
const machine = byId<HTMLSelectElement>('machine');
let timer: ReturnType<typeof setTimeout> | undefined;

function readControls(): Settings {
  return {
    text: editor.state.doc.toString(),
    name: fileName(name.value),
    target: choice('target').value as Settings['target'],
    objective: choice('objective').value as Settings['objective'],
    relaxedSimd: relaxed.checked,
    machine: machine.value as Settings['machine'],
  };
}

function writeControls(settings: Settings): void {
  setText(editor, settings.text);
  name.value = settings.name;
  choice('target').value = settings.target;
  choice('objective').value = settings.objective;
  relaxed.checked = settings.relaxedSimd;
  machine.value = settings.machine;
  compileAfter(0);
}

function setStatus(state: string, text: string, action?: { label: string; onclick(): void }): void {
  const button =
    action && Object.assign(make('button', 'link', action.label), { type: 'button', onclick: action.onclick });
  byId('status').dataset.state = state;
  byId('status').replaceChildren(make('span', '', text), button ?? '');
}

function showFailure({ message, mistake }: Extract<WorkerReport, { kind: 'failed' }>): void {
  const action = mistake && { label: `Line ${mistake.line}`, onclick: () => goTo(editor, mistake) };
  markMistake(editor, mistake);
  setStatus('failed', mistake?.reason ?? message, action);
}

function stopCompiling(): void {
  clearTimeout(timer);
  compiler.stop();
  setStatus('stopped', 'Stopped.', { label: 'Compile', onclick: () => compileAfter(0) });
}

function compile(): void {
  const settings = readControls();
  let plan: PlanSummary;
  relaxed.disabled = settings.target !== 'wasm';
  examples.value = [...EXAMPLES].find(([, text]) => text === settings.text)?.[0] ?? '';
  compiler.start({ kind: 'analyse', settings, width: byId('results').clientWidth - PADDING }, (report) => {
    showResult(report, settings);
    if (report.kind === 'diagram') markMistake(editor);
    if (report.kind === 'plan') plan = report.plan;
    if (report.kind === 'module') offer({ settings, plan, module: report.module });
    if (report.kind === 'failed') showFailure(report);
    if (report.kind === 'done') setStatus('done', 'Compiled.');
  });
  history.replaceState(null, '', hashOf(settings));
}

function compileAfter(delay: number): void {
  compiler.abandon();
  offer();
  setStale(true);
  setStatus('busy', 'Compiling…', { label: 'Stop', onclick: stopCompiling });
  clearTimeout(timer);
  timer = setTimeout(compile, delay);
}

/** An example gets an entry of its own in the history, so that Back returns to what was being written. */
function openExample(): void {
  history.replaceState(null, '', hashOf(readControls()));
  const settings = { ...readControls(), name: examples.value, text: EXAMPLES.get(examples.value) ?? '' };
  history.pushState(null, '', hashOf(settings));
  writeControls(settings);
}

async function copyLink({ currentTarget }: Event): Promise<void> {
  const button = currentTarget as HTMLElement;
  history.replaceState(null, '', hashOf(readControls()));
  try {
    await navigator.clipboard.writeText(location.href);
    button.textContent = 'Copied';
  } catch {
    button.textContent = 'Copy the address bar';
  }
  setTimeout(() => button.replaceChildren('Copy link'), NOTICE_MS);
}

examples.append(...[...EXAMPLES.keys()].map((key) => new Option(key)));
examples.onchange = openExample;
byId('options').onchange = () => compileAfter(0);
machine.onchange = () => compileAfter(0);
name.oninput = () => compileAfter(TYPING_PAUSE_MS);
byId('run').onclick = toggleRun;
byId('share').onclick = copyLink;
byId('page').onsubmit = (event) => event.preventDefault();
addEventListener('hashchange', () => writeControls(settingsIn(location.hash)));
writeControls(settingsIn(location.hash));
