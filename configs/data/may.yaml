# May's harvesting model: the harvest h rises past a fold, and x collapses below 0.3.
name: may
length: 601
seed: 0
start: 0.15
end: 0.27
ramp: 500
noise: 0.01
