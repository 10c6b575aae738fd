\ The paper's bounded example. capacity.aux marks the follower's part.
Minimize
 cost: x - 10 y
Subject To
 demand: 2 x + y >= 5
 supply: 5 x - 4 y <= 30
 capacity: - x + 4 y <= 11
 budget: x + 2 y <= 13
End
