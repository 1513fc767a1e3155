// A plate of 2 by 1, held at one voltage on the left and another on the right.
Point(1) = {0, 0, 0, 0.7}; Point(2) = {2, 0, 0, 0.7}; Point(3) = {2, 1, 0, 0.7}; Point(4) = {0, 1, 0, 0.7};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Surface(1) = {1}; Physical Curve(2) = {4}; Physical Curve(3) = {2};
