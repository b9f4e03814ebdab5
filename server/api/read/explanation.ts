// GET /v1/commitments/{position}/explanation.

import { Explainer } from '../../explain/explainer.js';
import { explanationSchema } from '../../explain/schema.js';
import type { ReadContext } from '../context.js';
import { problems } from '../http/problems.js';
import { TimeBudget } from '../http/time-budget.js';
import type { Routes } from '../http/validation.js';
import { notCommitted, positionParams } from './commitments.js';

const schema = {
  summary: 'Where each replica logged a command, and why the rule picked it then',
  tags: ['audit'],
  params: positionParams,
  response: { 200: explanationSchema, ...problems(400, 404, 429) },
};

export function registerExplanation(app: Routes, { history }: ReadContext): void {
  const explainer = new Explainer(history.store, history.cluster);
  const budget = new TimeBudget('explanations');
  app.get('/v1/commitments/:position/explanation', { schema }, ({ params: { position } }) => {
    const commitment = history.store.commitments.at(position);
    if (!commitment) throw notCommitted(history, position);
    return budget.spend(() => explainer.explain(commitment));
  });
}
