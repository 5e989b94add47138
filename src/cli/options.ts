import { InvalidArgumentError, Option } from 'commander';
import { MANAGER_NAMES } from '../install/manager.js';

export function repeated(value: string, previous: string[] = []): string[] {
  return [...previous, value];
}

export function positiveInteger(value: string): number {
  if (/^[1-9]\d{0,14}$/.test(value)) return Number(value);
  throw new InvalidArgumentError('It must be a whole number from 1.');
}

export const jsonOption = (): Option => new Option('--json', 'print the result as JSON');

export const managerOption = (): Option =>
  new Option('--manager <name>', 'the package manager, if it cannot be told from the files').choices(MANAGER_NAMES);
