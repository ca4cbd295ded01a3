// Bundles with esbuild and the plugin: the page for a browser, and the rest for Node.
import { einloomPlugin } from 'einloom/esbuild';
import { type BuildOptions, build } from 'esbuild';

const shared: BuildOptions = {
  bundle: true,
  minify: true,
  format: 'esm',
  plugins: [einloomPlugin({ declarations: true })],
};
const page = { contents: "import './page.js'; import './imported.js'; console.log('Done.');", resolveDir: '.' };

const results = [
  await build({ ...shared, stdin: page, outfile: 'by-esbuild/main.js' }),
  await build({ ...shared, entryPoints: ['imported.ts'], platform: 'node', outfile: 'by-esbuild/node.js' }),
];
if (results.some(({ warnings }) => warnings.length > 0)) throw new Error('esbuild gave warnings.');
