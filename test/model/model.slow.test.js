// MODEL_SEED is the first seed and MODEL_RUNS their number; MODEL_MINUTES runs until then. MODEL_PLAN replays a failure.
import { test } from 'node:test';
import { managerIds } from '../support/world.js';
import { play } from './model.js';
import { drawPlan } from './plan.js';

const { MODEL_SEED = 1, MODEL_MINUTES, MODEL_PLAN, MODEL_RUNS } = process.env;
const ids = managerIds();
const runs = MODEL_PLAN ? 1 : Number(MODEL_RUNS ?? (MODEL_MINUTES ? Infinity : ids.length));

test('whatever happens, what is installed or run is signed, and an honest install succeeds', async (t) => {
  const end = Date.now() + Number(MODEL_MINUTES ?? Infinity) * 60_000;
  const counts = { runs: 0, installed: 0, refused: 0, unverified: 0 };
  for (; counts.runs < runs && Date.now() < end; counts.runs++) {
    const seed = Number(MODEL_SEED) + counts.runs;
    const plan = MODEL_PLAN ? JSON.parse(MODEL_PLAN) : drawPlan(seed, ids);
    await t.test(`seed ${seed}: ${plan.id}, ${plan.layout}, ${plan.setting}`, async (run) => {
      for (const outcome of await play(run, plan)) counts[outcome]++;
    });
  }
  t.diagnostic(JSON.stringify(counts));
});
