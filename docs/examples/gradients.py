"""Train a network by backpropagating the cost through the plant and its delay, and rank it against MPC."""

import matplotlib.pyplot as plt
import torch

import baselines

UPDATES = 600
ENV, DELAY = "DelayedDoubleIntegrator-v0", 0.25

torch.manual_seed(0)
envs = baselines.DifferentiableEnv(ENV, 64, system_delay=DELAY)
size = envs.single_observation_space.shape[0]
network = torch.nn.Sequential(torch.nn.Linear(size, 64), torch.nn.Tanh(), torch.nn.Linear(64, 1), torch.nn.Tanh())
network.privileged = True  # it learns from the true plant's derivatives, so tables mark it with *
optimiser = torch.optim.Adam(network.parameters(), lr=0.02, betas=(0.9, 0.95))
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, UPDATES)

curve = []
for update in range(UPDATES):
    observation, total = envs.reset(seed=update * envs.num_envs), 0.0  # far below the scored seeds
    for _ in range(50):  # the first 5 s of each episode
        observation, cost, _ = envs.step(network(observation))
        total = total + cost * envs.settings.period
    loss = total.log().mean()  # the logarithm keeps one bad episode from taking over
    optimiser.zero_grad()
    loss.backward()
    torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
    optimiser.step()
    schedule.step()
    curve.append(loss.exp().item())

policies = {"my network": network, "mpc": "mpc"}
print(baselines.compare(policies, ENV, system_delay=DELAY, out="runs/gradients", overwrite=True))

plt.figure(figsize=(5, 3), layout="constrained")
plt.loglog(range(1, UPDATES + 1), curve)
plt.xlabel("update")
plt.ylabel("training cost (geometric mean)")
plt.savefig("runs/gradients/gradients.png", dpi=150)
