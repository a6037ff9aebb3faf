function mpc = ring_harsh
% A ring of four buses. Two long lines charge more than the generators can absorb, so the SDP without tightening
% leaves a gap of about 49%. It is small enough for NFR and LR to close by branching alone.
mpc.version = '2';
mpc.baseMVA = 100;
%  bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
  1 3 0 0 0 0 1 1 0 110 1 1.06 0.94;
  2 1 130 26 0 0 1 1 0 110 1 1.06 0.94;
  3 2 0 0 0 0 1 1 0 110 1 1.06 0.94;
  4 1 60 12 0 0 1 1 0 110 1 1.06 0.94;
];
%  bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
  1 0 0 300 -10 1 100 1 400 0;
  3 0 0 300 -10 1 100 1 400 0;
];
%  from to r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
  1 2 0.06 0.12 0 0 0 0 0 0 1 -360 360;
  2 3 0.27 0.6 0.6 0 0 0 0 0 1 -360 360;
  3 4 0.05 0.15 0 0 0 0 0 0 1 -360 360;
  4 1 0.39 0.8 0.5 0 0 0 0 0 1 -360 360;
];
mpc.gencost = [
  2 0 0 2 50 0;
  2 0 0 2 20 0;
];
