/** What a model remembers of the ONNX file that it was imported from. */

import { EinloomError } from '../base/errors.js';
import type { Model } from '../nn/model.js';
import type { ModelSource } from '../nn/source.js';
import { encodeOnnx } from './file.js';
import { requiredInputs } from './graph.js';
import { GRAPH, MODEL, type ModelProto, type TensorProto } from './schema.js';
import { create, decodeMessage } from './wire.js';

/** The producer, the doc strings and the like are among the fields that pass through as `unknown`. */
export function sourceOf(proto: ModelProto): ModelSource {
  const { name, output, unknown } = proto.graph;
  const graph = create(GRAPH, { name, input: requiredInputs(proto.graph), output, unknown });
  const header = create(MODEL, { graph, metadataProps: proto.metadataProps, unknown: proto.unknown });
  return { header: encodeOnnx(header) };
}

/** A file, the model that it was read as, and the tensor that each of that model's parameters came from. */
export interface Import {
  readonly proto: ModelProto;
  readonly model: Model;
  readonly origins: ReadonlyMap<string, TensorProto>;
}

export const importOf = (model: Model): Import | undefined => model.contents.source?.imported as Import | undefined;

/** The field `producer_name`, as "einloom". */
const PRODUCER = Uint8Array.of(0x12, 7, ...new TextEncoder().encode('einloom'));

/** The inputs, outputs and metadata of a model's file. One that was built here has only its producer. */
export function headerOf({ contents: { source } }: Model): ModelProto {
  if (!source) return create(MODEL, { graph: create(GRAPH), unknown: [PRODUCER] });
  try {
    const header = decodeMessage(MODEL, source.header);
    return { ...header, graph: header.graph ?? create(GRAPH) };
  } catch (cause) {
    throw new EinloomError('file', 'The saved model has a damaged description of its ONNX file.', { cause });
  }
}
