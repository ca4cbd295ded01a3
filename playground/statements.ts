/** The word that starts a statement of a spec. */
export const STATEMENT = /^(?:dim|input|param|state|const|let|output|update|scan|carry|each|stack|end)(?=\s|$)/;
