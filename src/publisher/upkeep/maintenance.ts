import { sameJson } from '../../base/sorted-json.js';
import { TOP_LEVEL_ROLES } from '../../tuf/metadata.js';
import { unknownRole } from '../asked/refusals.js';
import { storedPath } from '../ecosystems/contract.js';
import { SUPERSEDED } from '../signing/publish-proposal.js';
import type { Superseded } from '../signing/target-files.js';
import type { Plan, State } from '../storage/published-state.js';
import { type Settings, SETTINGS_FILE, type SettingsOptions, withOptions } from '../storage/settings.js';
import { PUBLIC, type Storage, type Write } from '../storage/storage.js';
import { parseStored, storedJson } from '../storage/stored-json.js';
import { listTargets } from './describe.js';

/** Keeps each commit short, so that publishers are not held up. */
const RECORDS_PER_COMMIT = 500;

/** One round of pruning: how many files it deletes, or undefined if none is old enough. */
export async function prunable(state: State, storage: Storage, now: Date): Promise<Plan<number | undefined>> {
  const cutoff = now.getTime() - state.settings.grace * 1000;
  const records = (await storage.list(SUPERSEDED))
    .filter((record) => parseInt(record.slice(SUPERSEDED.length)) <= cutoff)
    .slice(0, RECORDS_PER_COMMIT);
  if (records.length === 0) return { result: undefined };
  const paths = new Set<string>();
  for (const record of records) {
    const { files } = parseStored<{ files: Superseded[] }>(String(await storage.read(record)), record);
    for (const { path, target } of files) {
      // A file may have come back with the bytes that it had before.
      const found = target === undefined ? undefined : await state.find(target);
      if (!found || storedPath(state.ecosystem, target ?? '', found.file) !== path) paths.add(path);
    }
  }
  const deleting = (all: Iterable<string>): Write[] => [...all].map((path) => ({ path, content: undefined }));
  return { result: paths.size, steps: [deleting(paths), deleting(records)] };
}

export async function reconfigured(state: State, options: SettingsOptions): Promise<Plan<Settings>> {
  const { ecosystem } = state;
  for (const role of Object.keys(options.expiry ?? {})) {
    if (!state.role(role) && !TOP_LEVEL_ROLES.some((name) => name === role)) throw unknownRole(role);
  }
  const settings = withOptions(state.settings, { ...options, bins: ecosystem.bins ?? options.bins });
  if (sameJson(settings, state.settings)) return { result: settings };
  const writes: Write[] = [{ path: SETTINGS_FILE, content: storedJson({ ...settings }) }];
  if (ecosystem.plainIndex && settings.url !== state.settings.url) {
    for (const target of await listTargets(state)) {
      if (ecosystem.kindOf(target.path) !== 'index') continue;
      const content = ecosystem.plainIndex(await state.readTarget(target.path, target), settings.url);
      writes.push({ path: PUBLIC + target.path, content });
    }
  }
  return { result: settings, steps: [writes] };
}
