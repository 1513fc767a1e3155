// With a conductivity of 3 and 10 V across it, the plate has v = 5 x and loses 150 W. The voltage grows with time.
Group { Plate = Region[1]; Left = Region[2]; Right = Region[3]; }
Function { sigma[] = 3; }
Constraint { { Name Voltage; Case {
  { Region Left; Value 0; }
  { Region Right; Value 10; TimeFunction 1 + $Time; }
} } }
Jacobian { { Name Area; Case { { Region All; Jacobian Vol; } } } }
Integration { { Name Rule; Case { { Type Gauss; Case { { GeoElement Triangle; NumberOfPoints 3; } } } } } }
FunctionSpace { { Name Nodal; Type Form0;
  BasisFunction { { Name s; NameOfCoef c; Function BF_Node; Support Plate; Entity NodesOf[All]; } }
  Constraint { { NameOfCoef c; EntityType NodesOf; NameOfConstraint Voltage; } }
} }
Formulation { { Name Conduction; Type FemEquation;
  Quantity { { Name v; Type Local; NameOfSpace Nodal; } }
  Equation { Integral { [ sigma[] * Dof{d v}, {d v} ]; In Plate; Jacobian Area; Integration Rule; } }
} }
Resolution { { Name Ramp;
  System { { Name A; NameOfFormulation Conduction; } }
  Operation {
    Generate[A]; Solve[A]; SaveSolution[A];
    TimeLoopTheta[0, 1, 0.5, 1] { Generate[A]; Solve[A]; SaveSolution[A]; }
  }
} }
PostProcessing { { Name Fields; NameOfFormulation Conduction; Quantity {
  { Name v; Value { Term { [ {v} ]; In Plate; Jacobian Area; } } }
  { Name j; Value { Term { [ -sigma[] * {d v} ]; In Plate; Jacobian Area; } } }
  { Name loss; Value { Integral { [ sigma[] * SquNorm[{d v}] ]; In Plate; Jacobian Area; Integration Rule; } } }
} } }
PostOperation { { Name Tables; NameOfPostProcessing Fields; Operation {
  Print[ loss[Plate], OnGlobal, Format Table, File "loss.txt" ];
  Print[ v, OnLine {{0, 0.5, 0}{2, 0.5, 0}}{4}, Format Table, TimeStep 0, File "line.txt" ];
  Print[ j, OnPoint {0.8, 0.4, 0}, Format TimeTable, File "probe.txt" ];
  Print[ v, OnPlane {{0, 0, 0}{2, 0, 0}{0, 1, 0}}{2, 2}, Format SimpleTable, TimeStep 2, File "grid.txt" ];
  Print[ v, OnElementsOf Plate, Format NodeTable, TimeStep 0, File "nodes.txt" ];
  Print[ loss[Plate], OnGlobal, Format Table ];
} } }
