/** The method by which Node's `console.log` asks an object for its text. It is given how many more levels may be shown. */
export const INSPECT = Symbol.for('nodejs.util.inspect.custom');
