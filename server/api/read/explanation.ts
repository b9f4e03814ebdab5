// GET /v1/commitments/{position}/explanation.

import { Explainer } from '../../explain/explainer.js';
import { explanationSchema } from '../../explain/schema.js';
import type { ReadContext } from '../context.js';
import { problems } from '../http/problems.js';
import type { Routes } from '../http/validation.js';
import { notKept, positionParams } from './commitments.js';

const schema = {
  summary: 'Where each replica logged a command, and why the rule picked it then',
  tags: ['audit'],
  params: positionParams,
  response: { 200: explanationSchema, ...problems(400, 404, 410, 429) },
};

export function registerExplanation(app: Routes, { history }: ReadContext): void {
  const explainer = new Explainer(history.store, history.epochs);
  app.get(
    '/v1/commitments/:position/explanation',
    { schema, config: { queue: 'explanations' } },
    ({ params: { position } }) => {
      const commitment = history.store.commitments.at(position);
      if (!commitment) throw notKept(history, position);
      return explainer.explain(commitment);
    },
  );
}
