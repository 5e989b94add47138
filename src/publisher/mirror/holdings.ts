import { memo } from '../../base/data.js';
import { archiveTarget, indexTarget } from '../../base/npm/names.js';
import { mirroredOrigin } from '../../base/npm/origin.js';
import { type Packument, parsePackument } from '../../base/npm/packument.js';
import { tombstonePath } from '../asked/refusals.js';
import type { State } from '../storage/published-state.js';

const INDEX = '/index.json';

export async function signedIndex(state: State, name: string): Promise<Packument | undefined> {
  const path = indexTarget(name);
  const found = await state.find(path);
  return found && parsePackument(await state.readTarget(path, found.file), name);
}

/** The name of every package in the repository. */
export async function allNames(state: State): Promise<string[]> {
  const names = new Set<string>();
  for (const role of state.roles()) {
    for (const path of (await state.targetsOf(role)).keys()) {
      if (path.endsWith(INDEX) && state.ecosystem.kindOf(path) === 'index') names.add(path.slice(0, -INDEX.length));
    }
  }
  return [...names];
}

/** What an npm repository has already. */
export class Holdings {
  readonly #state: State;
  readonly #published = new Map<string, Promise<Packument | undefined>>();

  constructor(state: State) {
    this.#state = state;
  }

  async isRevoked(name: string, version: string): Promise<boolean> {
    return (await this.#state.parts.storage.read(tombstonePath(archiveTarget(name, version)))) !== undefined;
  }

  /** The index of a package that is here, and did not come from another registry. */
  published(name: string): Promise<Packument | undefined> {
    return memo(this.#published, name, async () => {
      const index = await signedIndex(this.#state, name);
      return index && !mirroredOrigin(index) ? index : undefined;
    });
  }

  /** The signed versions of each package that did. */
  async mirrored(): Promise<Map<string, readonly string[]>> {
    const mirrored = new Map<string, readonly string[]>();
    for (const name of await allNames(this.#state)) {
      const index = await signedIndex(this.#state, name);
      const origin = index && mirroredOrigin(index);
      if (origin) mirrored.set(name, origin.kept);
    }
    return mirrored;
  }
}
