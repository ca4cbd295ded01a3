/** What went wrong, for programs that handle errors by kind. */
export type ErrorCode =
  /** An expression or a spec is malformed. */
  | 'syntax'
  /** A name is unknown, missing or declared twice. */
  | 'name'
  /** Sizes or ranks disagree. */
  | 'shape'
  /** An element type is wrong for its use. */
  | 'dtype'
  /** A value is not a tensor, or an option is not valid. */
  | 'argument'
  /** A looked-up index is outside its axis. */
  | 'index'
  /** The job does not fit in memory, or in a limit of the device. */
  | 'memory'
  /** A program has more of something than einloom allows. */
  | 'limit'
  /** A file is missing, damaged or in an unknown format. */
  | 'file'
  /** The environment lacks or forbids something that the job needs. */
  | 'unsupported'
  /** A GPU device or a worker thread failed, or was lost. */
  | 'device'
  /** A kernel was used after `dispose()`. */
  | 'disposed'
  /** Training gave a loss or a parameter that is not finite. */
  | 'diverged'
  /** A checker found a kernel or a gradient to be wrong. */
  | 'check';

/** A place in a spec or an expression. Both numbers start at 1. */
export interface SourcePosition {
  readonly line: number;
  readonly column: number;
}

/**
 * The only error that bad input causes. Its message names the cause, and its `code` says the kind.
 *
 * @example
 * try {
 *   matmul(ones([2, 3]), ones([4, 5]));
 * } catch (error) {
 *   if (error instanceof EinloomError) console.log(error.code); // shape
 * }
 */
export class EinloomError extends Error {
  /** The same for every kind of error. */
  override readonly name = 'EinloomError';
  /** The kind of mistake. */
  readonly code: ErrorCode;
  /** Where the mistake is, when it is in a spec or an expression. */
  readonly position?: SourcePosition;

  /**
   * Makes one, as a layer or a reader of your own may.
   *
   * @param code The kind of mistake.
   * @param message Its cause, in the user's terms.
   * @param options Its `position` in a text, and the error that was its `cause`.
   */
  constructor(code: ErrorCode, message: string, options: { position?: SourcePosition; cause?: unknown } = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause });
    this.code = code;
    if (options.position) this.position = options.position;
  }
}

/** Optimal string alignment distance: insertions, deletions, replacements and swaps of neighbors. */
function editDistance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    for (let j = 1; j <= b.length; j++) {
      row[j] = Math.min(rows[i - 1][j] + 1, row[j - 1] + 1, rows[i - 1][j - 1] + Number(a[i - 1] !== b[j - 1]));
      if (i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1]) {
        row[j] = Math.min(row[j], rows[i - 2][j - 2] + 1);
      }
    }
    rows.push(row);
  }
  return rows[a.length][b.length];
}

/** A longer list of names is cut short in a message. */
const MAX_LISTED = 20;

/** As `suggestion`, but when no name is near it lists them. `what` is their plural, as in `options`. */
export function alternatives(name: string, known: Iterable<string>, what: string): string {
  const names = [...known];
  const listed = names.slice(0, MAX_LISTED).map((each) => `'${each}'`);
  const more = names.length > MAX_LISTED ? ` and ${names.length - MAX_LISTED} more` : '';
  // Every name of one letter is near every other, so only its other case counts.
  const near = name.length > 1 ? names : names.filter((each) => each.toLowerCase() === name.toLowerCase());
  const all = names.length > 0 ? ` Its ${what} are ${listed.join(', ')}${more}.` : ` It has no ${what}.`;
  return suggestion(name, near) || all;
}

/** The distance takes quadratic time, and nobody types a longer name. */
const MAX_COMPARED_LENGTH = 100;
/** A name is near if it has at most one mistake in this many characters. */
const CHARACTERS_PER_MISTAKE = 3;

/** A sentence that proposes the nearest known name, with a leading space; empty when none is near. */
export function suggestion(name: string, known: Iterable<string>): string {
  if (name.length > MAX_COMPARED_LENGTH) return '';
  let nearest = '';
  let least = Math.max(1, Math.floor(name.length / CHARACTERS_PER_MISTAKE)) + 1;
  for (const candidate of known) {
    if (Math.abs(candidate.length - name.length) >= least) continue;
    const distance = editDistance(name.toLowerCase(), candidate.toLowerCase());
    if (distance >= least) continue;
    nearest = candidate;
    least = distance;
  }
  return nearest && ` Did you mean '${nearest}'?`;
}
