//! Intake, scheduling, timers and the driver that carries out engine commands.
