import { usage } from '../../base/errors.js';
import { composer } from './composer/ecosystem.js';
import type { Ecosystem } from './contract.js';
import { npm } from './npm/ecosystem.js';

export const ECOSYSTEMS: readonly Ecosystem[] = [npm, composer];

export function ecosystemNamed(name: string): Ecosystem {
  const found = ECOSYSTEMS.find((ecosystem) => ecosystem.name === name);
  if (found) return found;
  throw usage(`"${name}" is not a kind of repository.`, `Use ${ECOSYSTEMS.map(({ name }) => name).join(' or ')}.`);
}
