/** The CodeMirror views: the spec, and the generated code. Their colors are in styles/code.css. */
import { defaultKeymap, history, historyKeymap } from '@codemirror/commands';
import { bracketMatching, syntaxHighlighting } from '@codemirror/language';
import { type Diagnostic, lintGutter, setDiagnostics } from '@codemirror/lint';
import { EditorState, type Extension } from '@codemirror/state';
import { EditorView, keymap, lineNumbers, placeholder } from '@codemirror/view';
import { classHighlighter } from '@lezer/highlight';
import type { Mistake } from '../../src/ir/notation/mistake.js';
import { SPEC } from './languages.js';

function viewIn(parent: HTMLElement, label: string, extensions: Extension): EditorView {
  const attributes = EditorView.contentAttributes.of({ 'aria-label': label });
  return new EditorView({
    parent,
    extensions: [lineNumbers(), syntaxHighlighting(classHighlighter), attributes, extensions],
  });
}

export function specEditor(parent: HTMLElement, onEdit: () => void, onRun: () => void): EditorView {
  const run = (): boolean => {
    onRun();
    return true;
  };
  return viewIn(parent, 'Spec', [
    SPEC,
    history(),
    bracketMatching(),
    lintGutter(),
    placeholder('Write a spec, or an einsum with its shapes: ij,jk->ik 8x64 64x8'),
    keymap.of([{ key: 'Mod-Enter', run }, ...defaultKeymap, ...historyKeymap]),
    EditorView.lineWrapping,
    EditorView.updateListener.of(({ docChanged }) => docChanged && onEdit()),
  ]);
}

export const codeViewer = (parent: HTMLElement, label: string, language: Extension): EditorView =>
  viewIn(parent, label, [language, EditorState.readOnly.of(true)]);

export function setText(view: EditorView, text: string): void {
  if (text !== view.state.doc.toString())
    view.dispatch({ changes: { from: 0, to: view.state.doc.length, insert: text } });
}

/** The mark for a mistake covers the word at its place, or else one character. */
function diagnosticOf({ state: { doc } }: EditorView, { reason, line, before, after }: Mistake): Diagnostic {
  const from = Math.min(doc.line(Math.min(line, doc.lines)).from + before.length, doc.length);
  const length = /^(?:[\p{L}\p{M}\p{N}_]+|"[^"]*"|.)/u.exec(after)?.[0].length ?? 0;
  return { from, to: Math.min(from + length, doc.length), severity: 'error', message: reason };
}

export function markMistake(view: EditorView, mistake?: Mistake): void {
  view.dispatch(setDiagnostics(view.state, mistake ? [diagnosticOf(view, mistake)] : []));
}

export function goTo(view: EditorView, mistake: Mistake): void {
  const { from, to } = diagnosticOf(view, mistake);
  view.dispatch({ selection: { anchor: from, head: to }, scrollIntoView: true });
  view.focus();
}
