// Makes each run plot of a report zoomable.
"use strict";
