import { expect, test } from 'vitest';
import { readElasticCheckpoint } from '../../src/compress/index.js';
import { concatenate } from '../../src/io/bytes.js';
import { frameOf, readSafetensors } from '../../src/io/safetensors.js';
import { writeFrame } from '../../src/io/safetensors-header.js';
import { fixture } from '../fixtures/cases.js';

test.each(['other', 'model:other', 'elastic:other'])("a checkpoint opens beside an unreadable tensor '%s'", (name) => {
  const bytes = fixture('v1/elastic.safetensors');
  const { tensors, metadata } = readSafetensors(bytes, { keepStored: true });
  const frame = frameOf(tensors, metadata);
  frame.entries.set(name, { dtype: 'F4', shape: [2], bytes: new Uint8Array(1) });
  const extended = concatenate(writeFrame(frame));
  expect(() => readSafetensors(extended).tensors.get(name)).toThrow();
  expect(readElasticCheckpoint(extended).profiles()).toEqual(readElasticCheckpoint(bytes).profiles());
});
