% Solve the flow in problem.mat with RADI from M-M.E.S.S., and write result.mat.
% The velocities come first, and B and C have only their rows and columns.
data = load('problem.mat');
here = cd(data.mmess);
mess_path();
cd(here);

n = rows(data.B);
[oper, opts] = operatormanager(struct(), 'dae_2');
eqn = struct('A_', data.A, 'E_', data.E, 'haveE', true, 'B', data.B, 'C', data.C, 'type', 'T', ...
             'manifold_dim', n);
opts.norm = 2;
opts.shifts = struct('method', 'gen-ham-opti', 'history', data.history, 'naive_update_mode', false);
opts.radi = struct('maxiter', 1000, 'res_tol', data.tolerance, 'rel_diff_tol', 0, 'info', 0, ...
                   'compute_sol_fac', true, 'get_ZZt', false);

start = tic;
out = mess_lrradi(eqn, opts, oper);
seconds = toc(start);

% P = Z Y^-1 Z'.
values = sort(real(eig(out.Y \ (out.Z' * data.E(1:n, 1:n) * out.Z))), 'descend');
residual = out.res(end);
save('-v7', 'result.mat', 'seconds', 'values', 'residual');
