% Solve the worst-case equation in problem.mat with the Riccati iteration of M-M.E.S.S., and write
% result.mat. F holds the disturbances' loads over gamma.
data = load('problem.mat');
here = cd(data.mmess);
mess_path();
cd(here);

[oper, opts] = operatormanager(struct(), 'default');
eqn = struct('A_', data.A, 'E_', data.E, 'haveE', true, 'B1', data.F, 'B2', data.B, ...
             'C1', data.C, 'type', 'T');
opts.norm = 2;
opts.shifts = struct('method', data.shifts, 'history', data.history, 'num_desired', data.history, ...
                     'naive_update_mode', false);
opts.radi = struct('maxiter', 1000, 'res_tol', data.tolerance, 'rel_diff_tol', 0, 'info', 0);
opts.ri = struct('riccati_solver', 'radi', 'maxiter', 50, 'res_tol', data.tolerance, ...
                 'rel_diff_tol', 0, 'compres_tol', 1e-12, 'info', 0);

start = tic;
out = mess_lrri(eqn, opts, oper);
seconds = toc(start);

values = sort(real(eig(out.Z' * data.E * out.Z)), 'descend');
residual = out.res(end);
save('-v7', 'result.mat', 'seconds', 'values', 'residual');
