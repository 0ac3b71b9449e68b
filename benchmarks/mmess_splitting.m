% Solve problem.mat with M-M.E.S.S., with the settings of its rail demo, and write result.mat.
data = load('problem.mat');
here = cd(data.mmess);
mess_path();
cd(here);

[oper, opts] = operatormanager(struct(), 'default');
eqn = struct('A_', data.A, 'E_', data.E, 'haveE', true, 'B', data.B, 'C', data.C, 'type', 'T', ...
             'Rinv', 1, 'L0', data.E \ data.G', 'D0', eye(rows(data.G)));
quadrature = struct('type', 'clenshawcurtis', 'order', 8, 'tol', 1e-4);
opts.splitting = struct('time_steps', linspace(0, data.T, data.steps + 1), 'order', data.order, ...
                        'additive', false, 'symmetric', false, 'info', 0, 'intermediates', true, ...
                        'trunc_tol', 1e-10, 'quadrature', quadrature);
opts.exp_action = struct('method', 'Krylov', 'tol', 1e-8);

start = tic;
out = mess_splitting_dre(eqn, opts, oper);
seconds = toc(start);

% The cells run in the plant's time, so the first holds P(T).
values = sort(real(eig(out.Ds{1} * (out.Ls{1}' * data.E * out.Ls{1}))), 'descend');
K = cat(3, out.Ks{:});
save('-v7', 'result.mat', 'seconds', 'values', 'K');
