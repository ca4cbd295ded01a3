/** Small helpers for the page. Strings only ever become text nodes, so nothing that a user writes is markup. */

/** How long a browser may take to start reading a download. */
const DOWNLOAD_MS = 60_000;

export function byId<Kind extends HTMLElement = HTMLElement>(id: string): Kind {
  return document.getElementById(id) as Kind;
}

export function make(tag: string, className: string, ...children: (Node | string)[]): HTMLElement {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

/** The radio buttons of one name. */
export function choice(name: string): { value: string } {
  return byId<HTMLFormElement>('page').elements.namedItem(name) as RadioNodeList;
}

export function save(name: string, contents: BlobPart, type: string): void {
  const href = URL.createObjectURL(new Blob([contents], { type }));
  Object.assign(document.createElement('a'), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_MS);
}
