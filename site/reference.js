// The reference as Markdown, from the doc comments in the built declarations.
// TypeDoc needs the programming interface of TypeScript 6, which is why this folder installs that version.
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { Application } from 'typedoc';
import { completeExamples } from '../scripts/examples.js';
import { ROOT } from '../scripts/setup.js';
import { PAGES, STAGING } from './folders.js';

const TYPES = join(STAGING, 'types');
const PACKAGE = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

/** Each with the path of its declarations in `dist`. */
export const ENTRY_POINTS = Object.entries(PACKAGE.exports)
  .filter(([, entry]) => entry.default)
  .map(([subpath, { types }]) => ({ name: PACKAGE.name + subpath.slice(1), path: relative('dist', types) }));

/** The pages of the reference are not read in order. */
const FRONT_MATTER = '---\nprev: false\nnext: false\n---\n\n';

const OPTIONS = {
  name: 'Reference',
  plugin: ['typedoc-plugin-markdown'],
  out: join(PAGES, 'reference'),
  entryFileName: 'index',
  readme: 'none',
  excludePrivate: true,
  excludeProtected: true,
  excludeExternals: true,
  disableSources: true,
  skipErrorChecking: true,
  validation: { notExported: false },
  logLevel: 'Warn',
  sortEntryPoints: false,
  sort: ['alphabetical'],
  groupOrder: ['Functions', 'Classes', '*'],
  hidePageHeader: true,
  useCodeBlocks: true,
  expandParameters: true,
  expandObjects: true,
  sanitizeComments: true,
  useHTMLEncodedBrackets: true,
  blockTagsPreserveOrder: ['@example'],
  indexFormat: 'table',
  parametersFormat: 'table',
  interfacePropertiesFormat: 'table',
  classPropertiesFormat: 'table',
  typeDeclarationFormat: 'table',
  tableColumnSettings: { hideSources: true, hideInherited: true, hideOverrides: true, hideModifiers: true },
  pageTitleTemplates: { member: '{name}' },
};

/** Without the tag, TypeDoc would list an op such as `relu` as a variable, and drop its parameters. */
const markFunctions = (text) => text.replace(/\*\/\n(?=export declare const )/g, '@function */\n');

/** TypeDoc would put the comment at the head of an index in place of those of the names that it passes on. */
const dropIndexComments = (text) => text.replace(/^\/\*\*(?:(?!\*\/)[\s\S])*\*\/\n(?=export (type )?[{*])/gm, '');

/** What the manual's table of entry points says that one holds. */
function summaryOf(name) {
  const rows = readFileSync(join(ROOT, 'docs/api.md'), 'utf8').split('\n');
  const row = rows.find((line) => line.startsWith('|') && line.split(' | ')[0].includes(`\`${name}\``));
  if (!row) throw new Error(`docs/api.md has no row for ${name}.`);
  return row.split(' | ')[1];
}

/** Copies the declarations, and names each entry point as users import it. */
function stageDeclarations() {
  for (const path of readdirSync(join(ROOT, 'dist'), { recursive: true }).filter((each) => each.endsWith('.d.ts'))) {
    const name = ENTRY_POINTS.find((entry) => entry.path === path)?.name;
    const heading = name ? `/** ${summaryOf(name)}\n@module ${name} */\n` : '';
    mkdirSync(dirname(join(TYPES, path)), { recursive: true });
    const declarations = completeExamples(readFileSync(join(ROOT, 'dist', path), 'utf8'), name);
    writeFileSync(join(TYPES, path), heading + markFunctions(dropIndexComments(declarations)));
  }
  const config = { extends: join(ROOT, 'tsconfig.json'), compilerOptions: { rootDir: '.' }, include: ['.'] };
  writeFileSync(join(TYPES, 'tsconfig.json'), JSON.stringify(config));
}

export async function stageReference() {
  stageDeclarations();
  const entryPoints = ENTRY_POINTS.map(({ path }) => join(TYPES, path));
  const application = await Application.bootstrapWithPlugins({ ...OPTIONS, entryPoints, tsconfig: TYPES });
  application.renderer.on('endPage', (page) => {
    page.contents = FRONT_MATTER + page.contents;
  });
  const project = await application.convert();
  if (project) {
    application.validate(project);
    await application.generateOutputs(project);
  }
  if (application.logger.hasErrors() || application.logger.hasWarnings())
    throw new Error('The doc comments have the faults above.');
}
