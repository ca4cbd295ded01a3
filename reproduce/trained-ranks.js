/** What the experiments on learning ranks in training share. */
import { trainedCnn } from './compressed-cnn.js';
import { accuracyOf } from './images.js';

/** These methods need many steps, so the network is a narrow one. */
export const narrowCnn = (context) => trainedCnn(context, { channels: [8, 32, 32], hidden: 64 });

/** The first and the last layer stay whole. */
export const LAYERS = ['conv2', 'conv3', 'hidden'];

export const ranksIn = (report) => report.layers.map(({ ranks }) => ranks[0]);

export async function rowOf(name, { model, report }, test) {
  const { parameters, multiplyAdds } = model.count();
  return {
    model: name,
    accuracy: await accuracyOf(model, test),
    parameters,
    'multiply-adds': multiplyAdds,
    ranks: report && ranksIn(report).join(' '),
  };
}
