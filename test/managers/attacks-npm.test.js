import { testAttacks } from './attack-table.js';

testAttacks('npm10', 'npm11', 'npm12');
