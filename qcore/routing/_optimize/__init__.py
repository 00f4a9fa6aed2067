"""The searches for the policy that drops least. Each policy picks its own, in `_tune`.

search          what the stages of a search share: the budget, the streams and the history
probe           the job of a stage, in which every lane has settings of its own
split_newton    a trust-region Newton method for splits
marginal_drops  the derivatives that it needs: pathwise, or by finite differences
marginal_fit    the curves that it fits to them, and the weights that make those equal
water_start     one step of policy improvement, from a split to water-filling
water_spsa      simultaneous perturbation stochastic approximation from there
pattern_search  the method of Li and Eryilmaz; pattern_settings holds what its user may choose
price           what a backlog costs beside the drops, under a limit on the wait
wait_limit      the search under that limit
utilization     the cap on the load of servers that never fail
"""
