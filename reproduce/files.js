import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { EinloomError } from 'einloom';

/** A file of the data folder, or of its `data` or `models` folder, gzipped or not. */
export function readData(folder, name) {
  const paths = ['', 'data', 'models'].flatMap((inner) =>
    ['', '.gz'].map((ending) => join(folder, inner, name + ending)),
  );
  const path = paths.find((candidate) => existsSync(candidate));
  if (!path) throw new EinloomError('file', `${folder} has no ${name}.`);
  return path.endsWith('.gz') ? gunzipSync(readFileSync(path)) : readFileSync(path);
}
