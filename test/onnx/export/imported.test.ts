/** Files that are read, and then written from their programs. */
import { test } from 'vitest';
import { readModel, writeModel } from '../../../src/io/index.js';
import { importOnnx } from '../../../src/onnx/import/import.js';
import { makeValueInfo } from '../../../src/onnx/nodes.js';
import { CASES } from '../cases.js';
import { runInOnnxRuntime } from '../support.js';
import { expectSame, exported } from './support.js';

/** A saved model has its program and the file's header, but not the file's nodes. */
const saved = (model) => readModel(writeModel(model));

test.each(CASES)('$title gives the same after a round trip', async ({ proto, given }) => {
  const output = [...importOnnx(proto).types].map(([name, type]) => makeValueInfo(name, type));
  const { model } = importOnnx({ ...proto, graph: { ...proto.graph, output } });
  expectSame(await runInOnnxRuntime(exported(saved(model)), given), await runInOnnxRuntime(proto, given));
});
