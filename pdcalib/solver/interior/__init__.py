"""An interior point method on the solver's own Hessians, for all that Newton cannot do."""
